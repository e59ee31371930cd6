//! What the requests on one thread share. No other thread touches it.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::{ArcSwap, Cache};
use tracing::{debug, info};

use super::copies::Allowance;
use super::view::View;
use crate::routing::Snapshot;
use crate::telemetry::stats::{Refusal, ServerCounters, ServerStats};
use crate::telemetry::{AccessWriter, Throttle};

type Latest = Cache<Arc<ArcSwap<Snapshot>>, Arc<Snapshot>>;

pub struct Worker {
    /// This worker's shard of every counter.
    pub id: usize,
    pub access: AccessWriter,
    /// Set once shutdown has begun.
    pub draining: Cell<bool>,
    pub(super) copies: Allowance,
    pub(super) failures: Throttle,
    refusals: [Throttle; Refusal::ALL.len()],
    stats: Arc<ServerStats>,
    current: RefCell<(Latest, Rc<View>)>,
}

impl Worker {
    pub fn new(
        id: usize,
        snapshots: Arc<ArcSwap<Snapshot>>,
        stats: Arc<ServerStats>,
        access: AccessWriter,
    ) -> Self {
        let view = Rc::new(View::new(snapshots.load_full(), None));
        Self {
            id,
            access,
            draining: Cell::new(false),
            copies: Allowance::default(),
            failures: Throttle::default(),
            refusals: Default::default(),
            stats,
            current: RefCell::new((Cache::new(snapshots), view)),
        }
    }

    /// The latest snapshot. While it has not changed, this reads one shared pointer and writes none.
    pub fn view(&self) -> Rc<View> {
        let (cache, view) = &mut *self.current.borrow_mut();
        let latest = cache.load();
        if !Arc::ptr_eq(latest, &view.snapshot) {
            *view = Rc::new(View::new(latest.clone(), Some(view)));
        }
        view.clone()
    }

    pub fn counters(&self) -> &ServerCounters {
        self.stats.of(self.id)
    }

    pub fn has_copies_in_flight(&self) -> bool {
        !self.copies.is_unused()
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
