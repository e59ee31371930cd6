//! A request's place among an upstream's requests in flight.

use std::rc::Rc;

use super::view::Backend;
use crate::telemetry::stats::UpstreamCounters;

/// Given up on drop, so the counts stay right however a request ends.
pub struct Lease {
    pub backend: Rc<Backend>,
    worker: u32,
    counted: bool,
}

impl Lease {
    /// `counted` is the `Choice`'s.
    pub fn new(backend: Rc<Backend>, worker: usize, counted: bool) -> Self {
        let lease = Self {
            backend,
            worker: worker as u32,
            counted,
        };
        lease.counters().in_flight.increment();
        lease.backend.budget.enter();
        lease
    }

    pub fn counters(&self) -> &UpstreamCounters {
        self.backend.stats.of(self.worker as usize)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.counters().in_flight.decrement();
        self.backend.budget.leave();
        if self.counted {
            self.backend.loads.iter().for_each(|load| load.remove());
        }
    }
}
