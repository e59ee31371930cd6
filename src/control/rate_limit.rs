//! Spaces rebuilds out, so that a flapping upstream cannot cause a storm of them.

use std::time::{Duration, Instant};

/// Lets a lone change through at once, a few more promptly, and then two a second.
#[derive(Debug)]
pub struct RateLimiter {
    earliest: Instant,
    /// When the rebuilds so far will have been paid for, at one every `STEADY_GAP`.
    paid_at: Instant,
}

const BURST: u32 = 8;
const MIN_GAP: Duration = Duration::from_millis(20);
const STEADY_GAP: Duration = Duration::from_millis(500);

impl RateLimiter {
    pub fn new(now: Instant) -> Self {
        Self {
            earliest: now,
            paid_at: now,
        }
    }

    /// When the next rebuild may begin.
    pub fn earliest(&self) -> Instant {
        self.earliest
    }

    pub fn rebuilt(&mut self, began: Instant, ended: Instant) {
        self.paid_at = self.paid_at.max(ended) + STEADY_GAP;
        let debt = (self.paid_at - ended).saturating_sub(STEADY_GAP * BURST);
        // Resting as long as the rebuild took leaves a huge pool at most half a core.
        self.earliest = ended + debt.max(ended - began).max(MIN_GAP);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rebuilds in a minute of ceaseless change, and the limiter after them.
    fn flap(start: Instant, cost: Duration) -> (u32, RateLimiter) {
        let (mut limiter, mut rebuilds) = (RateLimiter::new(start), 0);
        while limiter.earliest() < start + Duration::from_secs(60) {
            limiter.rebuilt(limiter.earliest(), limiter.earliest() + cost);
            rebuilds += 1;
        }
        (rebuilds, limiter)
    }

    #[test]
    fn ceaseless_change_rebuilds_twice_a_second() {
        assert_eq!(flap(Instant::now(), Duration::ZERO).0, 120 + BURST);
    }

    #[test]
    fn slow_rebuilds_take_half_the_time() {
        assert_eq!(flap(Instant::now(), Duration::from_secs(3)).0, 10);
    }

    #[test]
    fn a_quiet_spell_restores_the_burst() {
        let (_, mut limiter) = flap(Instant::now(), Duration::ZERO);
        let later = limiter.earliest() + STEADY_GAP * BURST;
        limiter.rebuilt(later, later);
        assert_eq!(limiter.earliest(), later + MIN_GAP);
    }
}
