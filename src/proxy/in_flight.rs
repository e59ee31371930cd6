//! Counts a request among an upstream's requests in flight.

use std::rc::Rc;

use super::local::LocalUpstream;

/// The counts fall again on drop, so they stay right however a request ends.
pub struct InFlight {
    pub upstream: Rc<LocalUpstream>,
    /// `load_bound` has counted it too, where all workers can see.
    is_bounded: bool,
}

impl InFlight {
    pub fn new(upstream: Rc<LocalUpstream>, is_bounded: bool) -> Self {
        upstream.counters().in_flight.increment();
        upstream.retry_budget.enter();
        Self {
            upstream,
            is_bounded,
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.upstream.counters().in_flight.decrement();
        self.upstream.retry_budget.leave();
        if self.is_bounded {
            self.upstream.loads.iter().for_each(|load| load.remove());
        }
    }
}
