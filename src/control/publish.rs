//! Builds snapshots from rosters, swaps them in, and reports on them. The slow parts run aside.

use std::iter;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use tokio::sync::watch;
use tracing::{error, info, warn};

use super::describe;
use super::report::{Cause, Change, PoolReport, Report};
use super::roster::{PoolRoster, Roster};
use super::task::aside;
use crate::placement::movement;
use crate::routing::{Health, Pool, Snapshot};

/// The only code that stores to the workers' `ArcSwap`.
pub struct Publisher {
    pub current: Arc<ArcSwap<Snapshot>>,
    pub report: watch::Sender<Arc<Report>>,
}

#[derive(Debug)]
pub struct BuildError {
    /// The index of the pool at fault, if one is.
    pub pool: Option<usize>,
    pub message: String,
}

const CHANGES_KEPT: usize = 100;
/// How many upstreams that go down together get a line each.
const FAILURES_LOGGED: usize = 10;

/// Pools that are as they were in `previous` are shared with it.
pub async fn build(
    roster: &Roster,
    generation: u64,
    previous: Option<Arc<Snapshot>>,
    workers: usize,
) -> Result<Snapshot, BuildError> {
    let plan = |roster: &PoolRoster| {
        let old = previous
            .as_ref()
            .and_then(|old| find(old, &roster.config.name));
        match old.map(|(_, pool)| pool.clone()) {
            Some(pool) if roster.matches(&pool) => Plan::Keep(pool),
            old => Plan::Build(roster.upstreams(), old),
        }
    };
    let plans: Vec<_> = roster.pools.iter().map(|pool| plan(pool)).collect();
    let config = roster.config.clone();
    let built = aside(move || {
        let pools = iter::zip(plans, &config.pools).enumerate();
        let pools = pools.map(|(index, (plan, config))| match plan {
            Plan::Keep(pool) => Ok(pool),
            Plan::Build(upstreams, old) => Pool::new(
                config.clone(),
                upstreams,
                old.as_deref(),
                workers,
                Instant::now(),
            )
            .map(Arc::new)
            .map_err(|error| BuildError {
                pool: Some(index),
                message: format!("pool `{}`: {error}", config.name),
            }),
        });
        let pools = pools.collect::<Result<_, _>>()?;
        Ok(Snapshot::new(
            generation,
            config,
            pools,
            previous.as_deref(),
        ))
    });
    built.await.unwrap_or_else(|| {
        Err(BuildError {
            pool: None,
            message: "internal error while building the pools".into(),
        })
    })
}

enum Plan {
    Keep(Arc<Pool>),
    Build(Vec<crate::routing::Upstream>, Option<Arc<Pool>>),
}

impl Publisher {
    pub fn swap(&self, snapshot: Snapshot) {
        self.current.store(Arc::new(snapshot));
    }

    /// Brings the report up to the snapshot just swapped in, which `roster` was built into, and
    /// logs what changed. Start-up has no `cause`, and is no change.
    pub async fn account(&self, roster: &Roster, cause: Option<Cause>) -> Vec<Arc<Change>> {
        let (last, snapshot) = (self.report.borrow().clone(), self.current.load_full());
        let (mut pools, mut changes) = (Vec::new(), Vec::new());
        for (pool, roster) in iter::zip(&snapshot.pools, &roster.pools) {
            let old = find(&last.snapshot, &pool.config.name).filter(|_| cause.is_some());
            let old = old.map(|(index, old)| (old.clone(), last.pools[index].clone()));
            let (old, mut report) = match old {
                Some((old, report)) if Arc::ptr_eq(&old, pool) => {
                    pools.push(report);
                    continue;
                }
                Some((old, report)) => (Some(old), PoolReport::clone(&report)),
                None => (None, PoolReport::default()),
            };
            report.errors = roster.errors();
            log_failures(old.as_deref(), pool, &report);

            let new = pool.clone();
            let figures = aside(move || Figures::of(old.as_deref(), &new, cause)).await;
            let figures = figures.unwrap_or_else(|| Figures::unknown(pool));
            (report.shares, report.peak) = (figures.shares.clone(), figures.peak);
            if let Some(cause) = cause.filter(|_| !figures.summary.is_empty()) {
                figures.log(pool, cause);
                report.changes += 1;
                report.moved_total += figures.moved;
                report.last_moved = figures.moved;
                changes.push(Arc::new(Change {
                    generation: snapshot.generation,
                    time: SystemTime::now(),
                    pool: pool.config.name.clone(),
                    cause,
                    summary: figures.summary,
                    moved: figures.moved,
                }));
            }
            pools.push(Arc::new(report));
        }
        self.amend(|report| {
            (report.snapshot, report.pools) = (snapshot, pools);
            report.changes.extend(changes.iter().cloned());
            let surplus = report.changes.len().saturating_sub(CHANGES_KEPT);
            report.changes.drain(..surplus);
        });
        changes
    }

    pub fn amend(&self, edit: impl FnOnce(&mut Report)) {
        (self.report).send_modify(|report| edit(Arc::make_mut(report)));
    }
}

#[derive(Default)]
struct Figures {
    shares: Vec<f64>,
    peak: f64,
    summary: String,
    moved: f64,
    /// What a reload moves once every upstream is up, which is what `plan` says, if some are not.
    planned: Option<f64>,
}

impl Figures {
    fn of(old: Option<&Pool>, new: &Pool, cause: Option<Cause>) -> Self {
        let shares = new.placement().shares(new.serving());
        let mut figures = Self {
            peak: shares
                .evenness(&new.placement().fair_shares(new.serving()))
                .peak,
            shares: shares.shares,
            ..Self::default()
        };
        let Some(old) = old else { return figures };
        figures.summary = describe::pool(old, new);
        // Comparing placements shows neither of these.
        if old.config.is_rekeyed_by(&new.config) || (has_taker(old) && !has_taker(new)) {
            figures.moved = 1.0;
            return figures;
        }
        figures.moved = movement(
            old.placement(),
            old.serving(),
            new.placement(),
            new.serving(),
        )
        .moved;

        let wanted = |pool: &Pool| pool.upstreams.iter().map(|u| !u.drain).collect::<Vec<_>>();
        let ailing = |pool: &Pool| pool.upstreams.iter().any(|u| u.health != Health::Up);
        if cause == Some(Cause::Reload) && (ailing(old) || ailing(new)) {
            let (before, after) = (wanted(old), wanted(new));
            let (old, new) = (old.placement().over(&before), new.placement().over(&after));
            figures.planned = Some(movement(&old, &before, &new, &after).moved);
        }
        figures
    }

    fn unknown(pool: &Pool) -> Self {
        error!(
            pool = pool.config.name,
            "internal error while working out shares"
        );
        Self {
            shares: vec![0.0; pool.upstreams.len()],
            ..Self::default()
        }
    }

    fn log(&self, pool: &Pool, cause: Cause) {
        let rounded = |share: f64| (share * 1e4).round() / 1e4;
        info!(
            pool = pool.config.name,
            cause = cause.label(),
            change = self.summary,
            moved = rounded(self.planned.unwrap_or(self.moved)),
            moved_now = self.planned.map(|_| rounded(self.moved)),
            "pool changed"
        );
    }
}

fn log_failures(old: Option<&Pool>, new: &Pool, report: &PoolReport) {
    let before = old.map(describe::by_name).unwrap_or_default();
    let pool = &new.config.name;
    if !has_taker(new) && old.is_none_or(has_taker) {
        warn!(
            pool,
            "no upstream can take keys: there is none, or all drain or have weight 0"
        );
    }
    let mut failed = new.upstreams.iter().enumerate().filter(|(_, upstream)| {
        let was = before.get(upstream.member.name()).map(|old| old.health);
        upstream.health == Health::Down && was != Some(Health::Down)
    });
    for (index, upstream) in failed.by_ref().take(FAILURES_LOGGED) {
        let error = report.error(index);
        let error = error.as_deref().map(String::as_str);
        warn!(
            pool,
            upstream = upstream.member.name(),
            error,
            "upstream is down"
        );
    }
    let count = failed.count();
    if count > 0 {
        warn!(pool, count, "more upstreams are down");
    }
}

/// Whether some upstream would take keys if it were up.
fn has_taker(pool: &Pool) -> bool {
    (pool.upstreams.iter()).any(|upstream| !upstream.drain && upstream.member.weight() > 0)
}

fn find<'a>(snapshot: &'a Snapshot, name: &str) -> Option<(usize, &'a Arc<Pool>)> {
    let found = (snapshot.pools).binary_search_by(|pool| pool.config.name.as_str().cmp(name));
    found.ok().map(|index| (index, &snapshot.pools[index]))
}
