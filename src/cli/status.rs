//! `ringway status`: what the running proxy is doing.

use std::time::Duration;

use http::Method;
use serde::Deserialize;
use serde_json::Value;

use super::client::{self, AdminArgs};
use super::table::{Table, counted};
use super::{ConfigArg, Error, Output};
use crate::admin::api::{Certificate, Change, Pool, Status, Store, Upstream};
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
    let mut status = Status::deserialize(&json)
        .map_err(|_| client.unexpected_response("/status", http::StatusCode::OK))?;
    if let Some(name) = &args.pool {
        status.pools_named(Some(name)).map_err(Error::failed)?;
        keep_pool(&mut json, name);
        status.pools.retain(|pool, _| pool == name);
        status.changes.retain(|change| change.pool == *name);
    }
    let mut out = Output::new();
    match args.json {
        true => out.json(&json)?,
        false => describe(&mut out, &status)?,
    }
    out.flush()
}

fn keep_pool(status: &mut Value, name: &str) {
    if let Some(Value::Object(pools)) = status.get_mut("pools") {
        pools.retain(|pool, _| pool == name);
    }
    if let Some(Value::Array(changes)) = status.get_mut("changes") {
        changes.retain(|change| change["pool"] == name);
    }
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
    if let Some(store) = &status.store {
        writeln!(out, "Session store: {}", escape(&describe_store(store)))?;
    }
    if !status.reload_faults.is_empty() {
        writeln!(
            out,
            "\nThe last reload failed, so the previous config is still serving:"
        )?;
    }
    for error in &status.reload_faults {
        writeln!(out, "  {}", escape(error))?;
    }
    for (name, pool) in &status.pools {
        describe_pool(out, name, pool)?;
    }
    describe_certificates(out, &status.certificates)?;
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

fn describe_store(store: &Store) -> String {
    let state = match (&store.error, &store.last_saved) {
        (error, _) if !store.up => format!("down: {}", error.as_deref().unwrap_or("no answer yet")),
        (_, Some(saved)) => format!("up, saved at {saved}"),
        _ if store.kind == "file" => "up".to_owned(),
        _ => format!("up, shared by {}", counted(store.instances, "instance")),
    };
    format!("{}, {state}", store.kind)
}

fn describe_certificates(out: &mut Output, certificates: &[Certificate]) -> Result<(), Error> {
    if certificates.is_empty() {
        return Ok(());
    }
    writeln!(out, "\nCertificates:")?;
    let rows = certificates.iter().map(|each| {
        let expires = each.expires.as_deref().unwrap_or("-");
        Vec::from([&*each.name, &each.source, &each.state, expires].map(str::to_owned))
    });
    (Table::new(&["NAME", "SOURCE", "STATE", "EXPIRES"]).indented()).write(out, rows)?;
    for each in certificates {
        if let Some(error) = &each.error {
            writeln!(out, "  {}: {}", escape(&each.name), escape(error))?;
        }
    }
    Ok(())
}

fn describe_pool(out: &mut Output, name: &str, pool: &Pool) -> Result<(), Error> {
    let key = match pool.key.is_empty() {
        true => "no key".to_owned(),
        false => format!("key from {}", pool.key.join(", ")),
    };
    let mut title = format!(
        "Pool {name}: {}, {key}, peak {:.2}",
        pool.algorithm, pool.peak
    );
    if let Some(table) = &pool.sessions {
        title += &format!(
            ", {} of at most {}",
            counted(table.count, "session"),
            table.max
        );
    }
    writeln!(out, "\n{}", escape(&title))?;
    let mut titles = vec![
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
    titles.extend(pool.sessions.as_ref().map(|_| ">SESSIONS"));
    (Table::new(&titles).indented()).write(out, pool.upstreams.iter().map(row))?;
    for upstream in &pool.upstreams {
        if let Some(error) = &upstream.error {
            writeln!(out, "  {}: {}", escape(&upstream.name), escape(error))?;
        }
    }
    for each in &pool.discovery_errors {
        writeln!(
            out,
            "  discover {}: {}",
            escape(&each.source),
            escape(&each.error)
        )?;
    }
    if pool.misplaced > 0 && pool.sessions.is_none() && !pool.pin {
        writeln!(
            out,
            "  {} issued a session id that hashes to another upstream; set `sessions = true`",
            counted(pool.misplaced, "response")
        )?;
    }
    Ok(())
}

/// A table leaves out the cells that it has no title for.
fn row(upstream: &Upstream) -> Vec<String> {
    vec![
        upstream.name.clone(),
        upstream.address.clone(),
        upstream.state.clone() + if upstream.backup { " (backup)" } else { "" },
        upstream.weight.to_string(),
        format!("{:.1}%", upstream.share * 100.0),
        match upstream.queued {
            0 => upstream.in_flight.to_string(),
            queued => format!("{} ({queued} queued)", upstream.in_flight),
        },
        upstream.requests.to_string(),
        upstream.errors.to_string(),
        upstream.idle_seconds.map_or("-".to_owned(), span),
        upstream.sessions.to_string(),
    ]
}

/// Its two largest units, as in `3h 20m`.
fn span(seconds: f64) -> String {
    let text = humantime::format_duration(Duration::from_secs(seconds as u64)).to_string();
    text.split(' ').take(2).collect::<Vec<_>>().join(" ")
}
