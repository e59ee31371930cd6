//! Requests in flight over all workers. Only pools with `load_bound` or `max_requests` count here.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Below this many in flight, an upstream takes its own keys whatever the others have.
const FLOOR: u32 = 8;

/// Each request takes `1 / max_requests` of these, so that a reload can change the limit while
/// requests hold theirs.
const PERMITS: u32 = u32::MAX;

#[derive(Debug)]
pub struct Load {
    count: AtomicU32,
    queue: Arc<Semaphore>,
}

/// A place among an upstream's `max_requests`.
pub type Permit = OwnedSemaphorePermit;

impl Load {
    pub fn get(&self) -> u32 {
        self.count.load(Relaxed)
    }

    /// Adds one, and returns the new count.
    pub fn add(&self) -> u32 {
        self.count.fetch_add(1, Relaxed) + 1
    }

    /// Adds one unless that would pass `cap`.
    pub(super) fn add_within(&self, cap: u32) -> bool {
        self.count
            .fetch_update(Relaxed, Relaxed, |count| (count < cap).then(|| count + 1))
            .is_ok()
    }

    pub fn remove(&self) {
        self.count.fetch_sub(1, Relaxed);
    }

    /// A place, if one is free and nobody waits for it.
    pub fn try_admit(&self, max_requests: usize) -> Option<Permit> {
        (self
            .queue
            .clone()
            .try_acquire_many_owned(share(max_requests)))
        .ok()
    }

    /// Waits for a place, behind those who came first.
    pub async fn admit(&self, max_requests: usize) -> Option<Permit> {
        (self
            .queue
            .clone()
            .acquire_many_owned(share(max_requests))
            .await)
            .ok()
    }
}

impl Default for Load {
    fn default() -> Self {
        Self {
            count: AtomicU32::new(0),
            queue: Arc::new(Semaphore::new(PERMITS as usize)),
        }
    }
}

/// Exactly `max_requests` of these fit, up to 65,535. Beyond that, rounding lets in a few more.
fn share(max_requests: usize) -> u32 {
    (PERMITS as usize / max_requests).max(1) as u32
}

/// The most that an upstream may hold of `total` requests (Mirrokni, Thorup and Zadimoghaddam).
pub fn cap(bound: f64, total: u32, weight: u32, total_weight: u64) -> u32 {
    let fair = f64::from(total) * f64::from(weight) / total_weight as f64;
    FLOOR.max((bound * fair).ceil() as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_limit_applies_beside_the_places_of_the_old_one() {
        let load = Load::default();
        let fill = |max| std::iter::from_fn(|| load.try_admit(max)).collect::<Vec<_>>();
        for max in [1, 3, 1000, 65_535] {
            assert_eq!(fill(max).len(), max);
        }
        let _half = [load.try_admit(4), load.try_admit(4)];
        assert_eq!(fill(10).len(), 5);
    }

    #[test]
    fn the_cap_follows_weight_above_its_floor() {
        assert_eq!(
            [cap(1.25, 90, 1, 3), cap(1.25, 90, 2, 3), cap(1.25, 9, 1, 3)],
            [38, 75, 8]
        );
    }
}
