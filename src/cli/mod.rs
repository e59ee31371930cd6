//! The command line: one file a command, each with its `Args` and a `run`.

mod analyze;
mod check;
mod client;
mod completions;
mod demo;
mod error;
mod health;
mod key_file;
mod locate;
mod man;
mod offline;
mod output;
mod plan;
mod reload;
mod run;
mod schema;
mod slots;
mod status;
mod table;
mod upgrade;
mod wait;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand, ValueHint};

use crate::config::{self, Config};
use error::Error;
use output::Output;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Run(args) => run::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Check(args) => check::run(args),
        Command::Locate(args) => locate::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Analyze(args) => analyze::run(args),
        Command::Slots(args) => slots::run(args),
        Command::Status(args) => status::run(args),
        Command::Reload(args) => reload::run(args),
        Command::Upgrade(args) => upgrade::run(args),
        Command::Wait(args) => wait::run(args),
        Command::Health(args) => health::run(args),
        Command::Schema => schema::run(),
        Command::Man => man::run(),
        Command::Completions(args) => completions::run(args),
    };
    result.map_or_else(Error::report, |()| ExitCode::SUCCESS)
}

/// A reverse proxy and load balancer with sticky sessions and consistent hashing.
#[derive(Parser)]
#[command(name = "ringway", version)]
#[command(after_help = examples(&["demo", "run --config ringway.toml", "help plan"]))]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start the proxy, from a config file or from flags
    #[command(after_help = examples(&["run --config ringway.toml", "run --listen :8080 --upstream 127.0.0.1:9001 --upstream 127.0.0.1:9002 --key cookie:session --sessions"]))]
    Run(run::Args),
    /// Start a demo with three built-in upstreams and the status page
    #[command(after_help = examples(&["demo --listen 127.0.0.1:8000"]))]
    Demo(demo::Args),
    /// Check the config and report every error, without opening ports or using DNS
    #[command(after_help = examples(&["check new.toml", "check --strict --json"]))]
    Check(check::Args),
    /// Show which upstream a key goes to, or explain how a request is routed
    #[command(after_help = examples(&["locate user:1 --replicas 2", "locate --live user:1", "locate --request 'GET https://shop.test/cart' -H 'Cookie: session=abc'", "locate --keys users.csv --column user_id"]))]
    Locate(locate::Args),
    /// Show which keys would move if you changed to another config
    #[command(after_help = examples(&["plan --to new.toml --max-moved 30%", "plan --to new.toml --live"]))]
    Plan(plan::Args),
    /// Show how evenly keys are shared among upstreams
    #[command(after_help = examples(&["analyze --compare"]))]
    Analyze(analyze::Args),
    /// Reassign slots for new upstreams or weights, moving as few as possible
    #[command(after_help = examples(&["slots --to new.toml"]))]
    Slots(slots::Args),
    /// Show the running proxy's upstreams, their shares and recent changes
    #[command(after_help = examples(&["status --pool api"]))]
    Status(status::Args),
    /// Reload the running proxy's config, and report the result
    #[command(after_help = examples(&["reload"]))]
    Reload(reload::Args),
    /// Replace the running proxy with the binary now on disk, without dropping connections
    #[command(after_help = examples(&["upgrade"]))]
    Upgrade(upgrade::Args),
    /// Wait until an upstream of the running proxy is drained, or up
    #[command(after_help = examples(&["wait api-3 --for drained --timeout 10m"]))]
    Wait(wait::Args),
    /// Exit 0 if the running proxy is ready, and 1 if not
    #[command(after_help = examples(&["health --admin 127.0.0.1:9901"]))]
    Health(health::Args),
    /// Print the config's JSON Schema, for editors
    #[command(after_help = examples(&["schema > ringway.schema.json"]))]
    Schema,
    /// Print the manual page
    #[command(after_help = examples(&["man | man -l -"]))]
    Man,
    /// Print a shell's completion script
    #[command(after_help = examples(&["completions bash > ~/.local/share/bash-completion/completions/ringway"]))]
    Completions(completions::Args),
}

/// The end of a command's `--help`.
fn examples(lines: &[&str]) -> String {
    let lines = lines.iter().flat_map(|line| ["\n  ringway ", line]);
    ["Examples:"].into_iter().chain(lines).collect()
}

/// The `--config` flag, for a command to flatten into its own arguments.
#[derive(clap::Args)]
struct ConfigArg {
    /// The config file [default: $RINGWAY_CONFIG, ./ringway.toml, /etc/ringway/ringway.toml]
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    config: Option<PathBuf>,
}

impl ConfigArg {
    fn path(&self) -> Result<PathBuf, Error> {
        let path = self.config.clone().or_else(config::default_path);
        path.ok_or_else(|| {
            Error::failed(
                "no config file: neither ./ringway.toml nor /etc/ringway/ringway.toml exists; \
                 name one with --config or RINGWAY_CONFIG",
            )
        })
    }

    fn load(&self) -> Result<Config, Error> {
        Ok(config::load(&self.path()?)?)
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_s_help_has_an_example_that_parses() {
        for command in Cli::command().get_subcommands() {
            let help = command.get_after_help().expect("examples").to_string();
            let start = format!("  ringway {}", command.get_name());
            assert!(help.contains(&start), "{help}");
            for line in help.lines().skip(1) {
                let line = line.split(['>', '|']).next().unwrap();
                let words = line
                    .split('\'')
                    .enumerate()
                    .flat_map(|(nth, part)| match nth % 2 {
                        0 => part.split_whitespace().collect(),
                        _ => vec![part],
                    });
                assert!(Cli::try_parse_from(words).is_ok(), "{line}");
            }
        }
    }
}
