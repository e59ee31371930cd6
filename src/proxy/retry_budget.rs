//! Keeps retries from multiplying an overload.

use std::cell::Cell;
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(10);

/// Replays that one worker may make in one pool.
///
/// A crash fails all that was in flight, twice at worst, so that much is always allowed. Beyond
/// it, replays are held to a fifth of the traffic, so that they cannot feed an overload.
#[derive(Default)]
pub struct RetryBudget {
    began: Cell<Option<Instant>>,
    in_flight: Cell<u32>,
    peak: Cell<u32>,
    requests: Cell<u32>,
    spent: Cell<u32>,
}

impl RetryBudget {
    pub fn enter(&self) {
        self.in_flight.update(|count| count + 1);
        self.peak.update(|peak| peak.max(self.in_flight.get()));
    }

    pub fn leave(&self) {
        self.in_flight.update(|count| count - 1);
    }

    pub fn earn(&self, now: Instant) {
        self.roll(now);
        self.requests.update(|count| count.saturating_add(1));
    }

    pub fn spend(&self, now: Instant) -> bool {
        self.roll(now);
        let allowed = self.spent.get() < 10 + self.requests.get() / 5 + 2 * self.peak.get();
        self.spent.update(|spent| spent + u32::from(allowed));
        allowed
    }

    fn roll(&self, now: Instant) {
        if self.began.get().is_none_or(|began| now >= began + WINDOW) {
            self.began.set(Some(now));
            self.peak.set(self.in_flight.get());
            self.requests.set(0);
            self.spent.set(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_budget_covers_a_crash_and_a_fifth_of_the_traffic() {
        let (budget, start) = (RetryBudget::default(), Instant::now());
        for _ in 0..100 {
            budget.earn(start);
            budget.enter();
        }
        (0..100).for_each(|_| budget.leave());
        let allowed = |now| (0..1000).filter(|_| budget.spend(now)).count();
        assert_eq!(
            [allowed(start), allowed(start), allowed(start + WINDOW)],
            [230, 0, 10]
        );
    }
}
