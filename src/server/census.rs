//! How many connections each worker has. Touched when one opens or closes, never by a request.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::descriptors;
use crate::telemetry::stats::Sharded;

pub struct Census {
    served: Sharded<AtomicUsize>,
    /// Connections past the limit, which stay only to be told so.
    surplus: AtomicUsize,
    max_surplus: usize,
    default_limit: usize,
}

/// Where a connection is counted.
#[derive(Clone, Copy)]
pub struct Place {
    pub worker: usize,
    pub is_surplus: bool,
}

impl Census {
    pub fn new(workers: usize) -> Self {
        // Upstream connections, probes and the admin listener need descriptors too.
        let limit = descriptors::limit();
        let reserve = (limit / 8).max(32);
        Self {
            served: Sharded::new(workers),
            surplus: AtomicUsize::new(0),
            max_surplus: (reserve / 4).min(1024),
            default_limit: limit.saturating_sub(reserve).max(1),
        }
    }

    /// Counts a new connection on the worker that has fewest, which is `acceptor` in a tie.
    /// `None` if there is no room even to refuse it.
    pub fn enter(&self, acceptor: usize, limit: Option<usize>) -> Option<Place> {
        let counts = self
            .served
            .iter()
            .map(|count| count.load(Relaxed))
            .enumerate();
        let (worker, _) = counts.min_by_key(|&(worker, count)| (count, worker != acceptor))?;
        self.served.of(worker).fetch_add(1, Relaxed);
        if self.total() <= limit.unwrap_or(self.default_limit) {
            return Some(Place {
                worker,
                is_surplus: false,
            });
        }
        self.served.of(worker).fetch_sub(1, Relaxed);
        let room = self.surplus.fetch_update(Relaxed, Relaxed, |count| {
            (count < self.max_surplus).then(|| count + 1)
        });
        room.ok().map(|_| Place {
            worker,
            is_surplus: true,
        })
    }

    pub fn leave(&self, place: Place) {
        let count = if place.is_surplus {
            &self.surplus
        } else {
            self.served.of(place.worker)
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
        let census = Census::new(3);
        let enter = || census.enter(1, Some(4)).unwrap();
        let places = [enter(), enter(), enter(), enter()];
        assert_eq!(places.map(|place| place.worker), [1, 0, 2, 1]);
        assert!(enter().is_surplus);
        census.leave(places[2]);
        assert!(matches!(
            enter(),
            Place {
                worker: 2,
                is_surplus: false
            }
        ));
    }
}
