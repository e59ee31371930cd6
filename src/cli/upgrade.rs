//! `ringway upgrade`: SIGUSR2, but with the outcome.

use std::time::Duration;

use http::Method;
use serde_json::json;

use super::client::{self, AdminArgs};
use super::{ConfigArg, Error, Output};
use crate::admin::upgrade::{UpgradeRequest, UpgradeResponse};
use crate::config::duration;
use crate::printable::escape;

/// Beside the new process's own time: a reload under way, and saving the session file.
const MARGIN: Duration = Duration::from_secs(90);

#[derive(clap::Args)]
pub struct Args {
    /// How long the new process may take to start, up to 2m [default: 1m]
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_flag)]
    timeout: Option<Duration>,
    #[command(flatten)]
    config: ConfigArg,
    #[command(flatten)]
    admin: AdminArgs,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<(), Error> {
    let request = UpgradeRequest {
        timeout_seconds: args.timeout.map(|timeout| timeout.as_secs_f64()),
    };
    let timeout = request.timeout().map_err(Error::usage)?;
    let client = (args.admin.client(&args.config)?).with_timeout(timeout + MARGIN);
    let body = serde_json::to_vec(&request).map_err(Error::failed)?;
    let outcome = client.request_json::<UpgradeResponse>(Method::POST, "/upgrade", body)?;
    let mut out = Output::new();
    let written = match &outcome {
        Ok(new) if args.json => out.json(&json!({
            "ok": true,
            "pid": new.pid,
            "version": new.version,
            "old_pid": new.old_pid,
            "old_version": new.old_version,
        })),
        Err(body) if args.json => {
            out.json(&json!({"ok": false, "error": body.error, "faults": body.faults}))
        }
        Ok(new) => writeln!(
            out,
            "process {} ({}) now serves; process {} ({}) ends with its last connection",
            new.pid,
            escape(&new.version),
            new.old_pid,
            escape(&new.old_version)
        ),
        Err(_) => Ok(()),
    };
    let written = written.and_then(|()| out.flush());
    outcome.map_err(client::refused).and(written)
}
