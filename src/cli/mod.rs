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
mod offline;
mod output;
mod plan;
mod reload;
mod run;
mod schema;
mod slots;
mod status;
mod table;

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
        Command::Health(args) => health::run(args),
        Command::Schema => schema::run(),
        Command::Completions(args) => completions::run(args),
    };
    result.map_or_else(Error::report, |()| ExitCode::SUCCESS)
}

/// A reverse proxy and load balancer built around consistent hashing.
#[derive(Parser)]
#[command(name = "ringway", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve, from the config or from flags alone
    Run(run::Args),
    /// Serve three built-in upstreams and the status page, and say what to try
    Demo(demo::Args),
    /// Report every error in the config, binding nothing and asking no DNS
    Check(check::Args),
    /// Name the upstream that owns a key, and its fallbacks
    Locate(locate::Args),
    /// Show which keys going to another config would move
    Plan(plan::Args),
    /// Show how evenly keys are shared among upstreams
    Analyze(analyze::Args),
    /// Give slot ranges for new upstreams or weights that move the fewest slots
    Slots(slots::Args),
    /// Show the running proxy's upstreams, their shares and recent changes
    Status(status::Args),
    /// Make the running proxy read its config again, and report the outcome
    Reload(reload::Args),
    /// Exit 0 if the running proxy is ready, and 1 if not
    Health(health::Args),
    /// Print the config's JSON Schema, for editors
    Schema,
    /// Print a shell's completion script
    Completions(completions::Args),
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
