//! Upstreams that pins name, but that this instance has never had.
//!
//! Another instance may have reloaded or discovered sooner. Replacing such a pin at once would move
//! its session for all of them, away from an upstream that is alive.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::{Duration, Instant};

/// Longer than a ConfigMap takes to reach every pod.
const GRACE: Duration = Duration::from_secs(120);

/// Only signed pins come here, so clients cannot make up ids to fill it.
const MAX: usize = 4096;

/// When each id was first seen.
#[derive(Default)]
pub struct UnknownPins(RefCell<HashMap<[u8; 8], Instant>>);

impl UnknownPins {
    pub fn may_turn_up(&self, id: [u8; 8], now: Instant) -> bool {
        let mut seen = self.0.borrow_mut();
        if seen.len() == MAX {
            seen.clear();
        }
        now < *seen.entry(id).or_insert(now) + GRACE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_id_has_its_own_grace() {
        let (pins, start) = (UnknownPins::default(), Instant::now());
        assert!(pins.may_turn_up([1; 8], start));
        assert!(pins.may_turn_up([2; 8], start + GRACE));
        assert!(!pins.may_turn_up([1; 8], start + GRACE));
    }
}
