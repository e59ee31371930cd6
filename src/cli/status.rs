//! `ringway status`: what the running proxy is doing.

use std::time::Duration;

use http::Method;
use serde::Deserialize;
use serde_json::Value;

use super::client::{self, AdminArgs};
use super::table::Table;
use super::{ConfigArg, Error, Output};
use crate::admin::api::{Change, Pool, Status, Upstream};
use crate::printable::escape;

/// How many of the latest changes are listed for people.
const CHANGES: usize = 5;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
    #[command(flatten)]
    admin: AdminArgs,
    /// Show only this pool
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<(), Error> {
    let client = args.admin.client(&args.config)?;
    // Untyped at first, so that `--json` passes on the fields of a newer proxy.
    let mut json: Value = client
        .request_json(Method::GET, "/status", Vec::new())?
        .map_err(client::refused)?;
    if let Some(name) = &args.pool {
        keep_pool(&mut json, name)?;
    }
    let status = Status::deserialize(&json)
        .map_err(|_| client.unexpected_response("/status", http::StatusCode::OK))?;
    let mut out = Output::new();
    match args.json {
        true => out.json(&json)?,
        false => describe(&mut out, &status)?,
    }
    out.flush()
}

fn keep_pool(status: &mut Value, name: &str) -> Result<(), Error> {
    if let Some(Value::Object(pools)) = status.get_mut("pools") {
        if !pools.contains_key(name) {
            let names: Vec<_> = pools.keys().map(|name| escape(name)).collect();
            return Err(Error::failed(format!(
                "no pool is named `{name}`; the proxy has {}",
                names.join(", ")
            )));
        }
        pools.retain(|pool, _| pool == name);
    }
    if let Some(Value::Array(changes)) = status.get_mut("changes") {
        changes.retain(|change| change["pool"] == name);
    }
    Ok(())
}

fn describe(out: &mut Output, status: &Status) -> Result<(), Error> {
    writeln!(
        out,
        "ringway {}: {}, generation {}, up {}, open connections {}",
        escape(&status.version),
        if status.ready { "ready" } else { "not ready" },
        status.generation,
        span(status.uptime_seconds),
        status.connections,
    )?;
    if !status.reload_faults.is_empty() {
        writeln!(
            out,
            "\nThe last reload failed, so the previous config is still serving:"
        )?;
    }
    for error_at in &status.reload_faults {
        writeln!(out, "  {}", escape(error_at))?;
    }
    for (name, pool) in &status.pools {
        describe_pool(out, name, pool)?;
    }
    if !status.changes.is_empty() {
        writeln!(out, "\nRecent changes:")?;
    }
    for Change {
        time,
        pool,
        summary,
        moved,
        ..
    } in status.changes.iter().take(CHANGES)
    {
        let line = format!(
            "{time}  {pool}  {summary} ({:.1}% of keys moved)",
            moved * 100.0
        );
        writeln!(out, "  {}", escape(&line))?;
    }
    Ok(())
}

fn describe_pool(out: &mut Output, name: &str, pool: &Pool) -> Result<(), Error> {
    let key = match pool.key.is_empty() {
        true => "no key".to_owned(),
        false => format!("key from {}", pool.key.join(", ")),
    };
    let title = format!(
        "Pool {name}: {}, {key}, peak {:.2}",
        pool.algorithm, pool.peak
    );
    writeln!(out, "\n{}", escape(&title))?;
    let titles = [
        "UPSTREAM",
        "ADDRESS",
        "STATE",
        ">WEIGHT",
        ">SHARE",
        ">IN FLIGHT",
        ">REQUESTS",
        ">5XX",
        ">IDLE",
    ];
    (Table::new(&titles).indented()).write(out, pool.upstreams.iter().map(row))?;
    for upstream in &pool.upstreams {
        if let Some(error) = &upstream.error {
            writeln!(out, "  {}: {}", escape(&upstream.name), escape(error))?;
        }
    }
    Ok(())
}

fn row(upstream: &Upstream) -> Vec<String> {
    vec![
        upstream.name.clone(),
        upstream.address.clone(),
        upstream.state.clone(),
        upstream.weight.to_string(),
        format!("{:.1}%", upstream.share * 100.0),
        upstream.in_flight.to_string(),
        upstream.requests.to_string(),
        upstream.errors.to_string(),
        upstream.idle_seconds.map_or("-".to_owned(), span),
    ]
}

/// Its two largest units, as in `3h 20m`.
fn span(seconds: f64) -> String {
    let text = humantime::format_duration(Duration::from_secs(seconds as u64)).to_string();
    text.split(' ').take(2).collect::<Vec<_>>().join(" ")
}
