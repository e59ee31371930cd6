//! Swaps snapshots in, and reports on them. The slow parts run on another thread.

use std::collections::HashMap;
use std::iter;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use tokio::sync::watch;
use tracing::warn;

use super::analysis::{Analysis, has_eligible};
use super::build::find_pool;
use super::describe;
use super::membership::Membership;
use super::report::{Cause, Change, Departed, PoolReport, Reloads, Report};
use super::task::run_blocking;
use crate::routing::{Health, Pool, Snapshot, Upstream};

/// The only code that stores to the workers' `ArcSwap`.
pub struct Publisher {
    pub current: Arc<ArcSwap<Snapshot>>,
    pub report: watch::Sender<Arc<Report>>,
}

const CHANGES_KEPT: usize = 100;
const DEPARTED_KEPT: usize = 64;
/// How many upstreams that go down together get a line each.
const FAILURES_LOGGED: usize = 10;

impl Publisher {
    pub fn new(snapshot: Snapshot, membership: &Membership) -> Self {
        let (snapshot, now) = (Arc::new(snapshot), SystemTime::now());
        let pools = iter::zip(&snapshot.pools, &membership.pools).map(|(pool, members)| {
            Arc::new(PoolReport {
                shares: vec![0.0; pool.upstreams.len()],
                since: vec![now; pool.upstreams.len()],
                errors: members.errors(),
                sources: members.source_errors(),
                ..PoolReport::default()
            })
        });
        let report = Report {
            pools: pools.collect(),
            snapshot: snapshot.clone(),
            listeners: Vec::new(),
            changes: Default::default(),
            reloads: Reloads {
                succeeded: 0,
                failed: 0,
                last_success: now,
                last_duration: Duration::ZERO,
                last_errors: Vec::new(),
            },
            started: now,
        };
        Self {
            current: Arc::new(ArcSwap::new(snapshot)),
            report: watch::Sender::new(Arc::new(report)),
        }
    }

    pub fn swap(&self, snapshot: Snapshot) {
        self.current.store(Arc::new(snapshot));
    }

    /// Brings the report up to the snapshot just swapped in, which `membership` was built into, and
    /// logs what changed. Start-up has no `cause`, and is no change.
    pub async fn update_report(
        &self,
        membership: &Membership,
        cause: Option<Cause>,
    ) -> Vec<Arc<Change>> {
        let (last, snapshot) = (self.report.borrow().clone(), self.current.load_full());
        let (mut pools, mut changes) = (Vec::new(), Vec::new());
        for (pool, members) in iter::zip(&snapshot.pools, &membership.pools) {
            let old = find_pool(&last.snapshot, &pool.config.name).filter(|_| cause.is_some());
            let old = old.map(|(index, old)| (old.clone(), last.pools[index].clone()));
            let (old, mut report) = match old {
                Some((old, report)) if Arc::ptr_eq(&old, pool) => {
                    pools.push(report);
                    continue;
                }
                Some((old, report)) => (Some(old), PoolReport::clone(&report)),
                None => (None, PoolReport::default()),
            };
            (report.errors, report.sources) = (members.errors(), members.source_errors());
            if let Some(old) = &old {
                note_departures(old, pool, &mut report.departed);
            }
            report.since = since(old.as_deref(), pool, &report.since);
            log_failures(old.as_deref(), pool, &report);

            let new = pool.clone();
            let analysis = run_blocking(move || Analysis::of(old.as_deref(), &new, cause)).await;
            let analysis = analysis.unwrap_or_else(|| Analysis::unknown(pool));
            (report.shares, report.peak) = (analysis.shares.clone(), analysis.peak);
            if let Some(cause) = cause.filter(|_| !analysis.summary.is_empty()) {
                analysis.log(pool, cause);
                report.changes += 1;
                report.moved_total += analysis.moved;
                report.last_moved = analysis.moved;
                changes.push(Arc::new(Change {
                    generation: snapshot.generation,
                    time: SystemTime::now(),
                    pool: pool.config.name.clone(),
                    cause,
                    summary: analysis.summary,
                    moved: analysis.moved,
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

/// `times` runs beside the upstreams of `old`.
fn since(old: Option<&Pool>, new: &Pool, times: &[SystemTime]) -> Vec<SystemTime> {
    fn state(each: &Upstream) -> (&str, Health, bool, bool) {
        (each.member.name(), each.health, each.drain, each.lingering)
    }
    let before = old.iter().flat_map(|old| &old.upstreams).map(state);
    let (before, now): (HashMap<_, _>, _) = (before.zip(times).collect(), SystemTime::now());
    let since = |upstream| before.get(&state(upstream)).map_or(now, |&&time| time);
    new.upstreams.iter().map(since).collect()
}

fn note_departures(old: &Pool, new: &Pool, departed: &mut Vec<Departed>) {
    let present = describe::by_name(new);
    departed.retain(|each| !present.contains_key(each.name.as_str()));
    let gone = (old.upstreams.iter()).filter(|each| !present.contains_key(each.member.name()));
    departed.extend(gone.map(|upstream| Departed {
        name: upstream.member.name().to_owned(),
        stats: upstream.stats.clone(),
    }));
    departed.drain(..departed.len().saturating_sub(DEPARTED_KEPT));
}

fn log_failures(old: Option<&Pool>, new: &Pool, report: &PoolReport) {
    let before = old.map(describe::by_name).unwrap_or_default();
    let pool = &new.config.name;
    if !has_eligible(new) && old.is_none_or(has_eligible) {
        warn!(
            pool,
            "no upstream can take keys: the pool is empty, or all are draining or have weight 0"
        );
    }
    let mut failed = new.upstreams.iter().enumerate().filter(|(_, upstream)| {
        let was = before.get(upstream.member.name()).map(|old| old.health);
        upstream.health == Health::Down && was != Some(Health::Down) && !upstream.lingering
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
