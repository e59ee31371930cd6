//! What operators want to know of a snapshot, and requests do not need.

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwapOption;

use crate::routing::Snapshot;
use crate::telemetry::stats::UpstreamStats;

/// A snapshot with its shares and its history.
#[derive(Clone)]
pub struct Report {
    pub snapshot: Arc<Snapshot>,
    /// Beside `snapshot.pools`.
    pub pools: Vec<Arc<PoolReport>>,
    /// As bound, in config order.
    pub listeners: Vec<SocketAddr>,
    /// The latest changes to any pool, oldest first. Start-up is not one.
    pub changes: VecDeque<Arc<Change>>,
    pub reloads: Reloads,
    pub started: SystemTime,
}

/// `shares`, `since` and `errors` run beside the pool's `upstreams`.
#[derive(Clone, Default)]
pub struct PoolReport {
    /// The fraction of all keys that each upstream serves now.
    pub shares: Vec<f64>,
    /// The largest share over its fair share; 0 if no upstream serves.
    pub peak: f64,
    /// How many changes the pool has seen.
    pub changes: u64,
    /// The sum of the shares that they moved.
    pub moved_total: f64,
    /// The share that the latest moved.
    pub last_moved: f64,
    /// When each upstream joined, or last changed its health or began or ceased to drain.
    pub since: Vec<SystemTime>,
    /// The latest upstreams to have left the pool and not come back, oldest first.
    pub departed: Vec<Departed>,
    pub(super) errors: Vec<LastError>,
    /// One for each `discover` entry.
    pub(super) sources: Vec<(String, LastError)>,
}

/// An upstream that has left its pool, and may still have requests in flight.
#[derive(Clone)]
pub struct Departed {
    pub name: String,
    pub stats: Arc<UpstreamStats>,
}

/// One change to a pool's upstreams, their health or its placement.
#[derive(Clone, Debug)]
pub struct Change {
    pub generation: u64,
    pub time: SystemTime,
    pub pool: String,
    pub cause: Cause,
    /// For people, as in `added d; down: b`.
    pub summary: String,
    /// The fraction of all keys that changed owner.
    pub moved: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Reload,
    Health,
    Dns,
    Kubernetes,
    /// An upstream has stopped lingering.
    Linger,
}

#[derive(Clone, Debug)]
pub struct Reloads {
    pub succeeded: u64,
    pub failed: u64,
    /// When the config in use was loaded, at start-up or since.
    pub last_success: SystemTime,
    /// How long the latest attempt took.
    pub last_duration: Duration,
    /// Why the latest attempt failed, one line for each error. Empty if it did not.
    pub last_errors: Vec<String>,
}

/// A `discover` entry that is in trouble. The upstreams that it last gave are still in use.
#[derive(Clone, Debug)]
pub struct DiscoveryError {
    /// As the file has it.
    pub source: String,
    pub error: Arc<String>,
}

/// Written by a monitor or a source of discovery, so that it is current between snapshots.
#[derive(Clone, Default)]
pub(super) struct LastError(Arc<ArcSwapOption<String>>);

impl LastError {
    /// Returns whether it differs from the one before.
    pub fn set(&self, error: Option<&str>) -> bool {
        let differs = self.0.load().as_deref().map(String::as_str) != error;
        if differs {
            self.0.store(error.map(|error| Arc::new(error.to_owned())));
        }
        differs
    }
}

impl PoolReport {
    /// Why the upstream at `index` last failed, unless it is up and a health check has passed since.
    pub fn error(&self, index: usize) -> Option<Arc<String>> {
        self.errors.get(index)?.0.load_full()
    }

    pub fn discovery_errors(&self) -> Vec<DiscoveryError> {
        let failing = self.sources.iter().filter_map(|(source, error)| {
            Some(DiscoveryError {
                error: error.0.load_full()?,
                source: source.clone(),
            })
        });
        failing.collect()
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (pool, summary, percent) = (&self.pool, &self.summary, self.moved * 100.0);
        write!(f, "pool {pool}: {summary} ({percent:.1}% of keys moved)")
    }
}

impl Reloads {
    /// Counts an attempt, which failed if it has `errors`.
    pub(super) fn record(&mut self, errors: Option<Vec<String>>, duration: Duration) {
        if errors.is_some() {
            self.failed += 1;
        } else {
            self.succeeded += 1;
            self.last_success = SystemTime::now();
        }
        self.last_duration = duration;
        self.last_errors = errors.unwrap_or_default();
    }
}

impl Cause {
    pub fn label(self) -> &'static str {
        match self {
            Self::Reload => "reload",
            Self::Health => "health",
            Self::Dns => "dns",
            Self::Kubernetes => "kubernetes",
            Self::Linger => "linger",
        }
    }
}
