//! `max_connections`, and how many connections each worker has.
//! Touched when one opens or closes, never by a request.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::descriptors;
use crate::telemetry::stats::Sharded;

pub struct ConnectionLimit {
    served: Sharded<AtomicUsize>,
    /// Connections past the limit, which stay only to be told so.
    over_limit: AtomicUsize,
    max_over_limit: usize,
    default_limit: usize,
}

/// Where a connection is counted.
#[derive(Clone, Copy)]
pub struct Slot {
    pub worker: usize,
    pub is_over_limit: bool,
}

impl ConnectionLimit {
    pub fn new(workers: usize) -> Self {
        // Upstream connections, health checks and the admin listener need descriptors too.
        let limit = descriptors::limit();
        let reserve = (limit / 8).max(32);
        Self {
            served: Sharded::new(workers),
            over_limit: AtomicUsize::new(0),
            max_over_limit: (reserve / 4).min(1024),
            default_limit: limit.saturating_sub(reserve).max(1),
        }
    }

    /// Counts a new connection on the worker that has fewest, which is `acceptor` in a tie.
    /// `None` if there is no room even to refuse it.
    pub fn acquire(&self, acceptor: usize, limit: Option<usize>) -> Option<Slot> {
        let counts = self
            .served
            .iter()
            .map(|count| count.load(Relaxed))
            .enumerate();
        let (worker, _) = counts.min_by_key(|&(worker, count)| (count, worker != acceptor))?;
        self.served.of(worker).fetch_add(1, Relaxed);
        if self.total() <= limit.unwrap_or(self.default_limit) {
            return Some(Slot {
                worker,
                is_over_limit: false,
            });
        }
        self.served.of(worker).fetch_sub(1, Relaxed);
        let room = self.over_limit.fetch_update(Relaxed, Relaxed, |count| {
            (count < self.max_over_limit).then(|| count + 1)
        });
        room.ok().map(|_| Slot {
            worker,
            is_over_limit: true,
        })
    }

    pub fn release(&self, slot: Slot) {
        let count = if slot.is_over_limit {
            &self.over_limit
        } else {
            self.served.of(slot.worker)
        };
        count.fetch_sub(1, Relaxed);
    }

    pub fn total(&self) -> usize {
        self.served.iter().map(|count| count.load(Relaxed)).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connections_go_where_there_are_fewest_up_to_the_limit() {
        let limit = ConnectionLimit::new(3);
        let acquire = || limit.acquire(1, Some(4)).unwrap();
        let slots = [acquire(), acquire(), acquire(), acquire()];
        assert_eq!(slots.map(|slot| slot.worker), [1, 0, 2, 1]);
        assert!(acquire().is_over_limit);
        limit.release(slots[2]);
        assert!(matches!(
            acquire(),
            Slot {
                worker: 2,
                is_over_limit: false
            }
        ));
    }
}
