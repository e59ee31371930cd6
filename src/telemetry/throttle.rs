//! Keeps a repeating error from flooding the log.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// Lets one line a second through.
#[derive(Debug, Default)]
pub struct Throttle {
    quiet_until: Cell<Option<Instant>>,
    suppressed: Cell<u64>,
}

impl Throttle {
    /// If a line may be written now, how many were held back since the last one.
    pub fn allow(&self, now: Instant) -> Option<u64> {
        if self.quiet_until.get().is_some_and(|until| now < until) {
            self.suppressed.set(self.suppressed.get() + 1);
            return None;
        }
        self.quiet_until.set(Some(now + Duration::from_secs(1)));
        Some(self.suppressed.take())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_line_counts_those_held_back() {
        let (throttle, start) = (Throttle::default(), Instant::now());
        let at = |millis| throttle.allow(start + Duration::from_millis(millis));
        assert_eq!(
            [at(0), at(1), at(999), at(1000)],
            [Some(0), None, None, Some(2)]
        );
    }
}
