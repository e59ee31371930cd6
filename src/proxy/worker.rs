//! What the requests on one thread share. No other thread touches it.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Cache};
use tracing::{debug, info};

use super::local::LocalSnapshot;
use super::unknown_pins::UnknownPins;
use crate::config::Limits;
use crate::routing::Snapshot;
use crate::telemetry::stats::{Refusal, ServerCounters, ServerStats};
use crate::telemetry::{AccessWriter, Throttle};

type Latest = Cache<Arc<ArcSwap<Snapshot>>, Arc<Snapshot>>;

pub struct Worker {
    /// This worker's shard of every counter.
    pub id: usize,
    pub access: AccessWriter,
    /// Set once shutdown has begun.
    pub is_draining: Cell<bool>,
    /// How long an idle connection may wait for one more request from then on.
    pub idle_grace: Cell<Duration>,
    /// What its replicated copies hold.
    pub(super) copy_bytes: Cell<usize>,
    pub(super) failures: Throttle,
    pub(super) unknown_pins: UnknownPins,
    refusals: [Throttle; Refusal::ALL.len()],
    /// Each background task holds a clone.
    tasks: Rc<()>,
    stats: Arc<ServerStats>,
    current: RefCell<(Latest, Rc<LocalSnapshot>)>,
}

impl Worker {
    pub fn new(
        id: usize,
        snapshots: Arc<ArcSwap<Snapshot>>,
        stats: Arc<ServerStats>,
        access: AccessWriter,
    ) -> Self {
        let local = Rc::new(LocalSnapshot::new(snapshots.load_full(), id, None));
        Self {
            id,
            access,
            is_draining: Cell::new(false),
            idle_grace: Cell::default(),
            copy_bytes: Cell::new(0),
            tasks: Rc::new(()),
            failures: Throttle::default(),
            unknown_pins: UnknownPins::default(),
            refusals: Default::default(),
            stats,
            current: RefCell::new((Cache::new(snapshots), local)),
        }
    }

    /// The latest snapshot. While it has not changed, this reads one shared pointer and writes none.
    pub fn local(&self) -> Rc<LocalSnapshot> {
        let (cache, local) = &mut *self.current.borrow_mut();
        let latest = cache.load();
        if !Arc::ptr_eq(latest, &local.snapshot) {
            *local = Rc::new(LocalSnapshot::new(latest.clone(), self.id, Some(local)));
        }
        local.clone()
    }

    pub fn limits(&self) -> Limits {
        self.local().snapshot.config.limits.clone()
    }

    pub fn counters(&self) -> &ServerCounters {
        self.stats.of(self.id)
    }

    /// Runs work that may outlive its client's connection, and that shutdown must wait for.
    pub fn spawn(&self, work: impl Future<Output = ()> + 'static) {
        let task = self.tasks.clone();
        tokio::task::spawn_local(async move {
            work.await;
            drop(task);
        });
    }

    /// Whether it has no connection and no background task left.
    pub fn is_idle(&self) -> bool {
        self.counters().open.get() == 0 && Rc::strong_count(&self.tasks) == 1
    }

    /// Counts and logs a client that was turned away before any pool was chosen.
    #[cold]
    pub fn refused(&self, refusal: Refusal, client: IpAddr, detail: impl Display) {
        self.counters().refusals[refusal as usize].increment();
        let reason = refusal.label();
        if refusal == Refusal::NoRoute {
            debug!(%client, reason, %detail, "refused a client");
        } else if let Some(suppressed) = self.refusals[refusal as usize].allow(Instant::now()) {
            info!(%client, reason, %detail, suppressed, "refused a client");
        }
    }
}
