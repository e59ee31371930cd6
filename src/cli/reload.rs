//! `ringway reload`: SIGHUP, but with the outcome.

use http::Method;
use serde_json::json;

use super::client::{self, AdminArgs};
use super::{ConfigArg, Error, Output};
use crate::admin::api::ReloadResponse;
use crate::printable::escape;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
    #[command(flatten)]
    admin: AdminArgs,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<(), Error> {
    let client = args.admin.client(&args.config)?;
    let outcome = client.request_json::<ReloadResponse>(Method::POST, "/reload", Vec::new())?;
    let mut out = Output::new();
    let written = match &outcome {
        Ok(ReloadResponse {
            generation,
            changes,
        }) if args.json => {
            out.json(&json!({"ok": true, "generation": generation, "changes": changes}))
        }
        Err(body) if args.json => {
            out.json(&json!({"ok": false, "error": body.error, "faults": body.faults}))
        }
        Ok(reloaded) => describe(&mut out, reloaded),
        Err(_) => Ok(()),
    };
    let written = written.and_then(|()| out.flush());
    outcome.map_err(client::refused).and(written)
}

fn describe(
    out: &mut Output,
    ReloadResponse {
        generation,
        changes,
    }: &ReloadResponse,
) -> Result<(), Error> {
    let note = if changes.is_empty() {
        "; nothing changed"
    } else {
        ""
    };
    writeln!(out, "reloaded as generation {generation}{note}")?;
    changes
        .iter()
        .try_for_each(|change| writeln!(out, "  {}", escape(change)))
}
