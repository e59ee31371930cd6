//! `ringway plan`: what going from the config to another would move.

mod gate;
mod inputs;
mod keys;
mod listeners;
mod pool;
mod report;
mod routes;
mod sessions;
mod unmeasured;
mod warnings;

use std::path::PathBuf;
use std::sync::Arc;

use clap::ValueHint;

use super::client::AdminArgs;
use super::key_file::{ColumnArg, KeyFile};
use super::offline::{self, OfflinePool};
use super::output::warn;
use super::{ConfigArg, Error, Output};
use crate::config::{self, Pool};
use crate::value::Value;
use inputs::Inputs;
use pool::PoolReport;
use report::Plan;
use sessions::SessionReport;

const WITHOUT_DISCOVERY: &str = "list them in a copy of the file to plan with";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The new config file
    #[arg(long, value_name = "NEW", value_hint = ValueHint::FilePath)]
    to: PathBuf,
    /// Plan for only this pool; required with --keys if there are several pools
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// List which of the keys in this file move, and where; `-` is standard input
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    keys: Option<PathBuf>,
    #[command(flatten)]
    column: ColumnArg,
    /// The key source that those keys come from, such as `ip` [default: the pool's first source]
    #[arg(long, requires = "keys")]
    source: Option<Value>,
    /// List the ranges of hashes, slots or tokens that move
    #[arg(long)]
    ranges: bool,
    /// Exit 1 if a pool or a route moves more than this share of its keys, such as 0.3 or 30%
    #[arg(long, value_name = "SHARE", value_parser = gate::share)]
    max_moved: Option<f64>,
    /// Also ask the running proxy how many live sessions would break; --admin implies it
    #[arg(long)]
    live: bool,
    #[command(flatten)]
    admin: AdminArgs,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<(), Error> {
    let (old, new) = (args.config.load()?, config::load(&args.to)?);
    let inputs = Inputs {
        old: &old,
        new: &new,
    };
    let chosen = match args.keys {
        Some(_) => vec![offline::pool(&old, args.pool.as_deref())?],
        None => offline::pools(&old, args.pool.as_deref())?,
    };
    let plan = compare(&args, &inputs, &chosen)?;
    let mut out = Output::new();
    let written = match &args.keys {
        Some(path) => {
            let before = OfflinePool::new(chosen[0], WITHOUT_DISCOVERY)?;
            let after = OfflinePool::new(
                offline::pool_in(&new, &args.to, &chosen[0].name)?,
                WITHOUT_DISCOVERY,
            )?;
            let file = KeyFile::open(path, &args.column)?;
            keys::list(
                &mut out,
                &plan,
                [&before, &after],
                file,
                args.source.as_ref(),
                args.json,
            )
        }
        None if args.json => out.json(&plan),
        None => plan.describe(&mut out),
    };
    let written = written.and_then(|()| out.flush());
    for (name, report) in &plan.pools {
        for warning in &report.warnings {
            warn(&format!("pool `{name}`: {warning}"));
        }
    }
    // The gate holds even if nobody reads the output.
    args.max_moved
        .map_or(Ok(()), |limit| gate::check(&plan, limit))
        .and(written)
}

fn compare<'a>(
    args: &Args,
    inputs: &Inputs<'a>,
    chosen: &[&'a Arc<Pool>],
) -> Result<Plan<'a>, Error> {
    let &Inputs { old, new } = inputs;
    let is_live = args.live || args.admin.is_named();
    let mut plan = Plan {
        listeners: listeners::changes(inputs),
        routes: routes::changes(inputs),
        ..Plan::default()
    };
    if let Some(name) = &args.pool {
        plan.routes.retain(|change| change.pools.contains(name));
    }
    for before in chosen {
        let name = before.name.as_str();
        let after = match offline::pool_in(new, &args.to, name) {
            Err(_) if args.pool.is_none() => {
                plan.removed.push(name);
                continue;
            }
            found => found?,
        };
        let report =
            match offline::needs_discovery(before).or_else(|| offline::needs_discovery(after)) {
                Some(_) if same_members(before, after, inputs) => {
                    PoolReport::unchanged(before, after, inputs)
                }
                Some(_) if chosen.len() > 1 || is_live => {
                    plan.unknown.push(name);
                    continue;
                }
                _ => {
                    let before = OfflinePool::new(before, WITHOUT_DISCOVERY)?;
                    let after = OfflinePool::new(after, WITHOUT_DISCOVERY)?;
                    PoolReport::new(&before, &after, inputs, args.ranges)?
                }
            };
        plan.pools.insert(name, report);
    }
    if args.pool.is_none() {
        let names = new.pools.iter().map(|pool| pool.name.as_str());
        plan.added = names
            .filter(|&name| old.pool_named(name).is_none())
            .collect();
    }
    if is_live {
        let status = args.admin.client(&args.config)?.status()?;
        plan.sessions = Some(SessionReport::new(
            &status,
            args.pool.as_deref(),
            inputs,
            &plan.routes,
        )?);
    }
    Ok(plan)
}

/// Whether the two would place keys alike, whatever discovery finds.
fn same_members(a: &Pool, b: &Pool, Inputs { old, new }: &Inputs<'_>) -> bool {
    (a.algorithm, a.failover, &a.upstreams) == (b.algorithm, b.failover, &b.upstreams)
        && (&a.discover, &a.services) == (&b.discover, &b.services)
        && (a.discover.is_empty() || old.dns == new.dns)
        && (a.services.is_empty() || old.kubernetes == new.kubernetes)
}
