//! `ringway reload`: SIGHUP, but with the outcome.

use std::path::Path;

use http::Method;
use serde::Serialize;
use serde_json::json;

use super::client::{self, AdminArgs};
use super::output::warn;
use super::{ConfigArg, Error, Output};
use crate::admin::api::{ReloadResponse, Unavailable};
use crate::printable::escape;

/// How many of a pool's upstreams a warning names.
const NAMED: usize = 20;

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
        Ok(reloaded) if args.json => out.json(&Accepted { ok: true, reloaded }),
        Err(body) if args.json => {
            out.json(&json!({"ok": false, "error": body.error, "faults": body.faults}))
        }
        Ok(reloaded) => describe(&mut out, reloaded, other_file(&args, reloaded).is_some()),
        Err(_) => Ok(()),
    };
    let written = written.and_then(|()| out.flush());
    if let Ok(reloaded) = &outcome {
        let warnings = other_file(&args, reloaded).into_iter();
        warnings
            .chain(unavailable(reloaded))
            .for_each(|text| warn(&text));
    }
    outcome.map_err(client::refused).and(written)
}

#[derive(Serialize)]
struct Accepted<'a> {
    ok: bool,
    #[serde(flatten)]
    reloaded: &'a ReloadResponse,
}

fn describe(out: &mut Output, reloaded: &ReloadResponse, with_file: bool) -> Result<(), Error> {
    let note = if reloaded.changes.is_empty() {
        "; nothing changed"
    } else {
        ""
    };
    let file = reloaded.file.as_ref().filter(|_| with_file);
    let file = file.map_or(String::new(), |file| format!(" {}", escape(file)));
    writeln!(
        out,
        "reloaded{file} as generation {}{note}",
        reloaded.generation
    )?;
    (reloaded.changes.iter()).try_for_each(|change| writeln!(out, "  {}", escape(change)))
}

/// The user's file only says where the proxy listens, which is easy to take for more.
fn other_file(args: &Args, reloaded: &ReloadResponse) -> Option<String> {
    if args.admin.is_named() && args.config.config.is_none() {
        return None;
    }
    let (named, read) = (args.config.path().ok()?, reloaded.file.as_ref()?);
    let resolve = |path: &Path| path.canonicalize().ok();
    let is_same = resolve(&named).is_some_and(|named| Some(named) == resolve(Path::new(read)));
    (!is_same).then(|| {
        format!(
            "the proxy read {read}, the file that it was started with, and not {}; \
             unless both are the same mounted file, copy your file there and reload again",
            named.display()
        )
    })
}

/// A line for each pool that the reload leaves with upstreams that take no keys.
fn unavailable(reloaded: &ReloadResponse) -> impl Iterator<Item = String> {
    (reloaded.unavailable.chunk_by(|a, b| a.pool == b.pool)).map(|upstreams| {
        let describe = |each: &Unavailable| match &each.error {
            Some(error) => format!("{} is {} ({error})", each.upstream, each.state),
            None => format!("{} is {}", each.upstream, each.state),
        };
        let mut phrases: Vec<_> = upstreams.iter().take(NAMED).map(describe).collect();
        if upstreams.len() > NAMED {
            phrases.push(format!("{} more are not up", upstreams.len() - NAMED));
        }
        format!("pool `{}`: {}", upstreams[0].pool, phrases.join("; "))
    })
}
