//! `ringway locate`: which upstream owns a key, and which are its fallbacks.

mod explain;
mod request;
mod target;

use std::iter;
use std::path::PathBuf;

use clap::{ArgGroup, ValueHint, value_parser};
use serde::Serialize;

use super::client::{AdminArgs, Client};
use super::key_file::{ColumnArg, KeyFile};
use super::table::Table;
use super::{ConfigArg, Error, Output};
use crate::admin::api::{LocateRequest, MAX_KEYS, MAX_LISTED};
use crate::value::Value;
use explain::Explainer;
use request::{ParsedRequest, RequestArgs};
use target::Target;

#[derive(clap::Args)]
#[command(group(ArgGroup::new("input").required(true).multiple(true)))]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The keys to look up
    #[arg(value_name = "KEY", group = "input")]
    key: Vec<String>,
    /// Read keys from a file, one per line; `-` is standard input
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, group = "input")]
    keys: Option<PathBuf>,
    #[command(flatten)]
    column: ColumnArg,
    /// The pool; required if there are several
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Place the keys as this route does, by its `split` and its `key`; routes count from 1
    #[arg(long, value_name = "N", conflicts_with_all = ["pool", "live", "admin"])]
    route: Option<usize>,
    /// List this many upstreams for each key: the owner, then its fallbacks
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    replicas: u32,
    /// The key source that the keys come from, such as `ip` [default: the pool's first source]
    #[arg(long)]
    source: Option<Value>,
    /// Ask the running proxy, which knows health, sessions and discovered upstreams; --admin implies it
    #[arg(long)]
    live: bool,
    #[command(flatten)]
    admin: AdminArgs,
    /// Print a line of JSON for each key
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    whole: RequestArgs,
}

pub fn run(args: Args) -> Result<(), Error> {
    let is_live = args.live || args.admin.is_named();
    let client = is_live
        .then(|| args.admin.client(&args.config))
        .transpose()?;
    if let Some(line) = &args.whole.request {
        return explain(&args, line, client);
    }
    let lookup = match client {
        Some(client) => Lookup::Live(client),
        None => Lookup::Offline(Target::new(
            &args.config.load()?,
            args.pool.as_deref(),
            args.route,
            args.source.as_ref(),
        )?),
    };
    let is_split = matches!(&lookup, Lookup::Offline(target) if target.is_split());
    let columns = [
        ("KEY", true),
        ("POOL", is_split),
        ("OWNER", true),
        ("FALLBACKS", args.replicas > 1),
        ("WHY", is_live),
    ];
    let titles: Vec<_> = (columns
        .iter()
        .filter_map(|&(title, shown)| shown.then_some(title)))
    .collect();
    let file = args
        .keys
        .as_deref()
        .map(|path| KeyFile::open(path, &args.column))
        .transpose()?;
    let mut locator = Locator {
        args: &args,
        lookup,
        table: Table::new(&titles),
        out: Output::new(),
    };

    locator.answer(&args.key, |index, cause| {
        Error::failed(format!("key {}: {cause}", index + 1))
    })?;
    if let Some(mut file) = file {
        while let Some(entries) = file.batch()? {
            let (numbers, keys): (Vec<_>, Vec<_>) = entries
                .into_iter()
                .map(|entry| (entry.line, entry.key))
                .unzip();
            locator.answer(&keys, |index, cause| file.error_at(numbers[index], cause))?;
        }
    }
    Ok(())
}

fn explain(args: &Args, line: &str, live: Option<Client>) -> Result<(), Error> {
    let (config, replicas) = (&args.config.load()?, args.replicas as usize);
    let request = ParsedRequest::new(line, &args.whole, config)?;
    let explanation = Explainer {
        config,
        live,
        replicas,
    }
    .explain(&request)?;
    let mut out = Output::new();
    match args.json {
        true => out.json(&explanation)?,
        false => explanation.describe(&mut out)?,
    }
    out.flush()
}

enum Lookup {
    Offline(Target),
    Live(Client),
}

struct Locator<'a> {
    args: &'a Args,
    lookup: Lookup,
    table: Table,
    out: Output,
}

#[derive(Serialize)]
struct OfflineAnswer<'a> {
    key: &'a str,
    pool: &'a str,
    upstreams: Vec<&'a str>,
}

impl Locator<'_> {
    /// Prints the answers and flushes them, so that a program can write a key and wait for its line.
    fn answer(
        &mut self,
        keys: &[String],
        error_at: impl Fn(usize, String) -> Error,
    ) -> Result<(), Error> {
        let Self {
            args,
            lookup,
            table,
            out,
        } = self;
        let count = args.replicas as usize;
        let mut rows = Vec::new();
        match lookup {
            Lookup::Offline(target) => {
                for (index, key) in keys.iter().enumerate() {
                    let found = target.locate(key, count);
                    let (offline, found) = found.map_err(|cause| error_at(index, cause))?;
                    let upstreams = found
                        .into_iter()
                        .map(|upstream| offline.name(upstream))
                        .collect();
                    let pool = &offline.pool.name;
                    match args.json {
                        true => out.json(&OfflineAnswer {
                            key,
                            pool,
                            upstreams,
                        })?,
                        false => {
                            let mut row = row(key, &upstreams, count);
                            row.splice(1..1, target.is_split().then(|| pool.clone()));
                            rows.push(row);
                        }
                    }
                }
            }
            Lookup::Live(client) => {
                let size = (MAX_LISTED / count).clamp(1, MAX_KEYS);
                for (start, keys) in iter::zip((0..).step_by(size), keys.chunks(size)) {
                    let request = LocateRequest {
                        pool: args.pool.clone(),
                        key: None,
                        keys: Some(keys.to_vec()),
                        source: args.source.as_ref().map(Value::to_string),
                        replicas: Some(count),
                    };
                    let answers =
                        client
                            .locate(&request)
                            .map_err(|error| match rejected_key(&error) {
                                Some((index, cause)) if index < keys.len() => {
                                    error_at(start + index, cause)
                                }
                                _ => error,
                            })?;
                    for located in answers {
                        if args.json {
                            out.json(&located)?;
                            continue;
                        }
                        let upstreams: Vec<&str> =
                            located.upstreams.iter().map(String::as_str).collect();
                        rows.push(
                            [row(&located.key, &upstreams, count), vec![located.reason]].concat(),
                        );
                    }
                }
            }
        }
        table.write(out, rows)?;
        out.flush()
    }
}

/// Which key of a request the proxy refused, and why.
fn rejected_key(error: &Error) -> Option<(usize, String)> {
    let Error::Failed(message) = error else {
        return None;
    };
    let (number, cause) = message.strip_prefix("key ")?.split_once(": ")?;
    Some((
        number.parse::<usize>().ok()?.checked_sub(1)?,
        cause.to_owned(),
    ))
}

fn row(key: &str, upstreams: &[&str], count: usize) -> Vec<String> {
    let (owner, fallbacks) = upstreams.split_first().unwrap_or((&"(none)", &[]));
    let mut row = vec![key.to_owned(), (*owner).to_owned()];
    row.extend((count > 1).then(|| fallbacks.join(", ")));
    row
}
