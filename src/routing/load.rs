//! Requests in flight over all workers. Only pools with a `load_bound` count here.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Below this many in flight, an upstream takes its own keys whatever the others have.
const FLOOR: u32 = 8;

#[derive(Debug, Default)]
pub struct Load(AtomicU32);

impl Load {
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    /// Adds one, and returns the new count.
    pub fn add(&self) -> u32 {
        self.0.fetch_add(1, Relaxed) + 1
    }

    /// Adds one unless that would pass `cap`.
    pub(super) fn add_within(&self, cap: u32) -> bool {
        self.0
            .fetch_update(Relaxed, Relaxed, |count| (count < cap).then(|| count + 1))
            .is_ok()
    }

    pub fn remove(&self) {
        self.0.fetch_sub(1, Relaxed);
    }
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
    fn the_cap_follows_weight_above_its_floor() {
        assert_eq!(
            [cap(1.25, 90, 1, 3), cap(1.25, 90, 2, 3), cap(1.25, 9, 1, 3)],
            [38, 75, 8]
        );
    }
}
