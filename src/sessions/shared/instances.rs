//! What each instance reports of its upstreams, and what the others' reports add up to.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::sessions::clock::Millis;
use crate::sessions::entries::Entries;
use crate::telemetry::stats::UpstreamStats;

/// An instance whose report is older than this has stopped, or is cut off.
pub const SILENCE: Millis = 5000;
/// For how long the others' reports may be taken for the present.
const CURRENT: Duration = Duration::from_millis(1500);
const VERSION: u32 = 1;

/// The tables of the newest snapshot, each with its upstreams.
pub type Pools = Vec<(Arc<Entries>, Arc<[Listed]>)>;

pub struct Listed {
    pub name: String,
    pub is_draining: bool,
    pub stats: Arc<UpstreamStats>,
}

/// One upstream, summed over the other instances.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Elsewhere {
    /// A session counts once for each instance that knows it.
    pub sessions: u64,
    pub in_flight: u64,
    /// The instances that still give it new keys.
    pub serving: u64,
}

/// A later release may add fields, which this one passes over.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    version: u32,
    running: bool,
    pools: BTreeMap<String, PoolReport>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct PoolReport {
    idle_ms: Millis,
    upstreams: BTreeMap<String, UpstreamReport>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct UpstreamReport {
    listed: bool,
    serving: bool,
    sessions: u64,
    in_flight: u64,
}

/// The other instances that share the store.
pub struct Others {
    /// How many of them are running.
    pub running: u64,
    read: Instant,
    /// By pool and then by name: whether any lists it, and the sums.
    upstreams: BTreeMap<String, BTreeMap<String, (bool, Elsewhere)>>,
}

impl Report {
    pub fn new(pools: &Pools, running: bool) -> Self {
        let pool = |(entries, listed): &(Arc<Entries>, Arc<[Listed]>)| {
            let member = |member: &Listed| {
                let report = UpstreamReport {
                    listed: true,
                    serving: !member.is_draining,
                    sessions: 0,
                    in_flight: member.stats.sum(|counters| &counters.in_flight),
                };
                (member.name.clone(), report)
            };
            let mut upstreams: BTreeMap<_, _> = listed.iter().map(member).collect();
            for (name, sessions) in entries.names.counts() {
                upstreams.entry(name.to_string()).or_default().sessions = sessions;
            }
            let idle_ms = entries.idle();
            (entries.pool.clone(), PoolReport { idle_ms, upstreams })
        };
        Self {
            version: VERSION,
            running,
            pools: pools.iter().map(pool).collect(),
        }
    }

    /// How long it matters if it is the last: the sessions that it counts live on in the store.
    pub fn lifetime(&self) -> Millis {
        let in_use = |pool: &&PoolReport| pool.upstreams.values().any(|report| report.sessions > 0);
        let pools = self.pools.values().filter(in_use);
        pools.map(|pool| pool.idle_ms).fold(SILENCE, Millis::max)
    }
}

impl Others {
    /// Takes each other instance's report with its age.
    pub fn new(reports: impl IntoIterator<Item = (Millis, Report)>, now: Instant) -> Self {
        let mut others = Self {
            running: 0,
            read: now,
            upstreams: BTreeMap::new(),
        };
        for (age, report) in reports {
            let is_running = report.running && age < SILENCE;
            others.running += u64::from(is_running);
            for (name, pool) in report.pools {
                let upstreams = others.upstreams.entry(name).or_default();
                for (name, upstream) in pool.upstreams {
                    let (is_listed, sum) = upstreams.entry(name).or_default();
                    if is_running || age < pool.idle_ms {
                        sum.sessions = sum.sessions.saturating_add(upstream.sessions);
                    }
                    if is_running {
                        *is_listed |= upstream.listed;
                        sum.serving += u64::from(upstream.serving);
                        sum.in_flight = sum.in_flight.saturating_add(upstream.in_flight);
                    }
                }
            }
        }
        others
    }

    pub fn is_current(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.read) < CURRENT
    }

    pub fn is_listed(&self, pool: &str, upstream: &str) -> bool {
        self.find(pool, upstream).0
    }

    pub fn elsewhere(&self, pool: &str, upstream: &str) -> Elsewhere {
        self.find(pool, upstream).1
    }

    fn find(&self, pool: &str, upstream: &str) -> (bool, Elsewhere) {
        let found = self.upstreams.get(pool).and_then(|pool| pool.get(upstream));
        found.copied().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As the first release to have a store wrote it.
    const SAMPLE: &str = r#"{"version":1,"running":true,"pools":{"api":{"idle_ms":60000,"upstreams":{"a":{"listed":true,"serving":true,"sessions":7,"in_flight":2}}}}}"#;

    fn sample() -> Report {
        serde_json::from_str(SAMPLE).unwrap()
    }

    #[test]
    fn a_report_keeps_its_recorded_form() {
        assert_eq!(serde_json::to_string(&sample()).unwrap(), SAMPLE);
        assert_eq!(sample().lifetime(), 60_000);
    }

    #[test]
    fn a_silent_instance_lists_nothing_but_its_sessions_count_until_they_idle_out() {
        let at = |ages: &[Millis]| {
            let others = Others::new(ages.iter().map(|&age| (age, sample())), Instant::now());
            let Elsewhere {
                sessions,
                in_flight,
                serving,
            } = others.elsewhere("api", "a");
            (
                others.is_listed("api", "a"),
                [others.running, sessions, in_flight, serving],
            )
        };
        assert_eq!(at(&[0, SILENCE - 1]), (true, [2, 14, 4, 2]));
        assert_eq!(at(&[SILENCE]), (false, [0, 7, 0, 0]));
        assert_eq!(at(&[60_000]), (false, [0; 4]));
    }
}
