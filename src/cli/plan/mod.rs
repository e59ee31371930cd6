//! `ringway plan`: what going from the config to another would move.

mod keys;
mod report;
mod warnings;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use clap::ValueHint;
use serde::Serialize;

use super::key_file::{ColumnArg, KeyFile};
use super::offline::{self, OfflinePool};
use super::output::warn;
use super::table::percent;
use super::{ConfigArg, Error, Output};
use crate::config::{self, Config, KeySource, Pool};
use report::Report;

const WITHOUT_DISCOVERY: &str = "list them in a copy of the file to plan with";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The config to go to
    #[arg(long, value_name = "NEW", value_hint = ValueHint::FilePath)]
    to: PathBuf,
    /// Plan for this pool only; among several, --keys needs it
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// List which of the keys in this file move, and where; `-` is standard input
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    keys: Option<PathBuf>,
    #[command(flatten)]
    column: ColumnArg,
    /// Where requests carry those keys [default: the pool's first source]
    #[arg(long, requires = "keys")]
    source: Option<KeySource>,
    /// List the ranges of hashes, slots or tokens that move
    #[arg(long)]
    ranges: bool,
    /// Exit 1 if a pool moves more than this share of its keys, such as 0.3 or 30%
    #[arg(long, value_name = "SHARE", value_parser = share)]
    max_moved: Option<f64>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Plan<'a> {
    added: Vec<&'a str>,
    removed: Vec<&'a str>,
    /// The pools whose movement depends on DNS.
    unknown: Vec<&'a str>,
    /// Last, so that `--keys` can stream into its only entry.
    pools: BTreeMap<&'a str, Report>,
}

pub fn run(args: Args) -> Result<(), Error> {
    let (old, new) = (args.config.load()?, config::load(&args.to)?);
    let name = args.pool.as_deref();
    let mut out = Output::new();
    let (plan, written);
    if let Some(path) = &args.keys {
        let pool = offline::pool(&old, name)?;
        let before = OfflinePool::new(pool, WITHOUT_DISCOVERY)?;
        let after = OfflinePool::new(pool_named(&args, &new, &pool.name)?, WITHOUT_DISCOVERY)?;
        let file = KeyFile::open(path, &args.column)?;
        plan = Plan {
            pools: [(
                pool.name.as_str(),
                Report::new(&before, &after, args.ranges)?,
            )]
            .into(),
            ..Plan::default()
        };
        written = keys::list(&mut out, &args, &plan, [&before, &after], file);
    } else {
        plan = compare(&args, &old, &new)?;
        written = match args.json {
            true => out.json(&plan),
            false => describe(&mut out, &plan),
        };
    }
    let written = written.and_then(|()| out.flush());
    for (name, report) in &plan.pools {
        for warning in &report.warnings {
            warn(&format!("pool `{name}`: {warning}"));
        }
    }
    // The gate holds even if nobody reads the output.
    args.max_moved
        .map_or(Ok(()), |limit| gate(&plan, limit))
        .and(written)
}

fn compare<'a>(args: &Args, old: &'a Config, new: &'a Config) -> Result<Plan<'a>, Error> {
    let mut plan = Plan::default();
    let chosen = offline::pools(old, args.pool.as_deref())?;
    for before in &chosen {
        let name = before.name.as_str();
        let after = match pool_named(args, new, name) {
            Err(_) if args.pool.is_none() => {
                plan.removed.push(name);
                continue;
            }
            found => found?,
        };
        let needs_discovery =
            offline::needs_discovery(before).or_else(|| offline::needs_discovery(after));
        let report = match needs_discovery {
            Some(_) if same_members(before, after) => Report::unchanged(before, after),
            Some(_) if chosen.len() > 1 => {
                plan.unknown.push(name);
                continue;
            }
            _ => {
                let before = OfflinePool::new(before, WITHOUT_DISCOVERY)?;
                Report::new(
                    &before,
                    &OfflinePool::new(after, WITHOUT_DISCOVERY)?,
                    args.ranges,
                )?
            }
        };
        plan.pools.insert(name, report);
    }
    if args.pool.is_none() {
        let names = new.pools.iter().map(|pool| pool.name.as_str());
        plan.added = names
            .filter(|&name| old.pools.iter().all(|pool| pool.name != name))
            .collect();
    }
    Ok(plan)
}

fn pool_named<'a>(args: &Args, new: &'a Config, name: &str) -> Result<&'a Arc<Pool>, Error> {
    let found = new.pools.iter().find(|pool| pool.name == name);
    found.ok_or_else(|| Error::failed(format!("{} has no pool named `{name}`", args.to.display())))
}

/// Whether the two would place keys alike, whatever DNS says.
fn same_members(a: &Pool, b: &Pool) -> bool {
    (
        a.algorithm,
        a.failover,
        &a.upstreams,
        &a.discover,
        &a.services,
    ) == (
        b.algorithm,
        b.failover,
        &b.upstreams,
        &b.discover,
        &b.services,
    )
}

fn describe(out: &mut Output, plan: &Plan<'_>) -> Result<(), Error> {
    for (index, (name, report)) in plan.pools.iter().enumerate() {
        if index > 0 {
            writeln!(out)?;
        }
        report.describe(out, name)?;
    }
    for (names, fate) in [
        (&plan.added, "is new."),
        (&plan.removed, "is gone."),
        (
            &plan.unknown,
            "changes, but gets upstreams from DNS: what moves is unknown.",
        ),
    ] {
        for name in names {
            writeln!(out, "Pool {name} {fate}")?;
        }
    }
    Ok(())
}

/// What cannot be measured counts as moving every key.
fn gate(plan: &Plan<'_>, limit: f64) -> Result<(), Error> {
    let known = plan.pools.iter().map(|(name, report)| {
        let (moved, cause) = if report.has_no_upstream {
            (1.0, "is left with no upstream that takes keys".to_owned())
        } else if report.key_changed {
            (
                1.0,
                "changes its key, which may move every client".to_owned(),
            )
        } else {
            (
                report.moved,
                format!("moves {} of its keys", percent(report.moved)),
            )
        };
        (name, moved, cause)
    });
    let unknown = (plan.unknown.iter())
        .map(|name| (name, 1.0, "moves a share that depends on DNS".to_owned()));
    let causes: Vec<String> = known
        .chain(unknown)
        // A share of exactly the limit passes, whatever the rounding of its parts.
        .filter(|(_, moved, _)| *moved > limit + 1e-9)
        .map(|(name, _, cause)| format!("pool `{name}` {cause}"))
        .collect();
    match causes.is_empty() {
        true => Ok(()),
        false => Err(Error::failed(format!(
            "{}, and --max-moved allows {}",
            causes.join("; "),
            percent(limit)
        ))),
    }
}

fn share(text: &str) -> Result<f64, &'static str> {
    let (number, whole) = text
        .strip_suffix('%')
        .map_or((text, 1.0), |number| (number, 100.0));
    (number.trim().parse::<f64>().ok())
        .map(|number| number / whole)
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("expected a fraction from 0 to 1, such as 0.3, or a percentage, such as 30%")
}
