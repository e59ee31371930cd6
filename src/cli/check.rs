//! `ringway check`: every error or warning in the config, or what it holds.

use std::io::{self, Write};
use std::path::PathBuf;

use serde_json::json;

use super::table::counted;
use super::{ConfigArg, Error, Output};
use crate::config::{self, Config};

#[derive(clap::Args)]
pub struct Args {
    /// The config file, as with --config
    #[arg(conflicts_with = "config", value_hint = clap::ValueHint::FilePath)]
    file: Option<PathBuf>,
    #[command(flatten)]
    config: ConfigArg,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Treat warnings as errors, and exit with status 1
    #[arg(long)]
    strict: bool,
}

pub fn run(args: Args) -> Result<(), Error> {
    let path = args.file.map_or_else(|| args.config.path(), Ok)?;
    let loaded = config::load(&path);
    let warnings = loaded
        .as_ref()
        .map_or(&[][..], |config| config.warnings.list());
    let is_refused = args.strict && !warnings.is_empty();
    if let (Ok(config), [_, ..]) = (&loaded, warnings) {
        // With stderr closed there is nobody to warn.
        let _ = writeln!(io::stderr(), "{}\n", config.warnings);
    }
    let mut out = Output::new();
    let written = match &loaded {
        Ok(_) if args.json => {
            out.json(&json!({"ok": !is_refused, "faults": [], "warnings": warnings}))
        }
        Err(errors) if args.json => {
            out.json(&json!({"ok": false, "faults": errors, "warnings": []}))
        }
        Ok(config) if !is_refused => writeln!(out, "{}: ok ({})", path.display(), contents(config)),
        _ => Ok(()),
    };
    let written = written.and_then(|()| out.flush());
    // An invalid config fails the command even if nobody reads the output.
    loaded?;
    match is_refused {
        true => Err(Error::failed(
            "the config has warnings, which --strict treats as errors",
        )),
        false => written,
    }
}

fn contents(config: &Config) -> String {
    let upstreams = config.pools.iter().map(|pool| pool.upstreams.len()).sum();
    let names = config.pools.iter().map(|pool| pool.discover.len()).sum();
    let services = config.pools.iter().map(|pool| pool.services.len()).sum();
    let counts: [(usize, &str); 6] = [
        (config.listeners.len(), "listener"),
        (config.routes.len(), "route"),
        (config.pools.len(), "pool"),
        (upstreams, "upstream"),
        (names, "DNS source"),
        (services, "Kubernetes service"),
    ];
    let present = counts.into_iter().filter(|&(count, _)| count > 0);
    let parts = present.map(|(count, noun)| counted(count as u64, noun));
    parts.collect::<Vec<_>>().join(", ")
}
