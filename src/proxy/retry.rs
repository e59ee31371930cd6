//! Whether a failed request is tried again, and where.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::telemetry::stats::Retry;
use crate::upstream::Failure;

const WINDOW: Duration = Duration::from_secs(10);

/// What one request has been through.
#[derive(Default)]
pub struct Attempts {
    /// The upstreams that were given up on.
    pub tried: Vec<usize>,
    /// This upstream has had its second chance, which is on a new connection.
    pub is_second: bool,
    replayed_same: bool,
    replayed_other: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Same,
    Other,
}

/// Replays that one worker may make in one pool.
///
/// A crash fails all that was in flight, twice at worst, so that much is always allowed. Beyond
/// it, replays are held to a fifth of the traffic, so that they cannot feed an overload.
#[derive(Default)]
pub struct Budget {
    began: Cell<Option<Instant>>,
    in_flight: Cell<u32>,
    peak: Cell<u32>,
    requests: Cell<u32>,
    spent: Cell<u32>,
}

impl Attempts {
    /// Where the request may go after `failure`, if its body can be rewound.
    pub fn next(
        &self,
        failure: &Failure,
        is_idempotent: bool,
        retries: usize,
    ) -> Option<(Next, Retry)> {
        if failure.is_local() {
            return (!self.is_second).then_some((Next::Same, Retry::Unsent));
        }
        if !failure.is_connection() || !failure.is_safe_to_resend(is_idempotent) {
            return None;
        }
        if failure.stale && !self.is_second && !(failure.sent && self.replayed_same) {
            return Some((Next::Same, Retry::Stale));
        }
        let reason = if failure.sent {
            Retry::Replay
        } else {
            Retry::Unsent
        };
        (self.tried.len() < retries && !(failure.sent && self.replayed_other))
            .then_some((Next::Other, reason))
    }

    /// Whether `failure` counts against the upstream's health. A request that has killed one
    /// connection proves nothing by killing another.
    pub fn blames(&self, failure: &Failure) -> bool {
        let suspect = self.replayed_same || self.replayed_other;
        failure.is_connection() && !failure.stale && !(failure.sent && suspect)
    }

    pub fn take(&mut self, next: Next, failure: &Failure, upstream: usize) {
        self.is_second = next == Next::Same;
        match next {
            Next::Same => self.replayed_same |= failure.sent,
            Next::Other => {
                self.replayed_other |= failure.sent;
                self.tried.push(upstream);
            }
        }
    }
}

impl Budget {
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
    use crate::upstream::Cause;

    fn path(failures: &[(bool, bool)], is_idempotent: bool) -> Vec<Next> {
        let mut attempts = Attempts::default();
        let step = |&(sent, stale)| {
            let failure = Failure {
                cause: Cause::Closed(None),
                sent,
                stale,
            };
            let (next, _) = attempts.next(&failure, is_idempotent, 5)?;
            attempts.take(next, &failure, 0);
            Some(next)
        };
        failures.iter().map_while(step).collect()
    }

    #[test]
    fn a_poisonous_request_runs_three_times_at_most() {
        assert_eq!(path(&[(true, true); 9], true), [Next::Same, Next::Other]);
    }

    #[test]
    fn a_post_moves_on_only_until_it_is_sent() {
        let failures = [(false, true), (false, false), (true, true), (false, false)];
        assert_eq!(path(&failures, false), [Next::Same, Next::Other]);
    }

    #[test]
    fn a_timeout_is_final() {
        let failure = Failure {
            cause: Cause::ResponseTimeout,
            sent: true,
            stale: true,
        };
        assert_eq!(Attempts::default().next(&failure, true, 5), None);
    }

    #[test]
    fn the_budget_covers_a_crash_and_a_fifth_of_the_traffic() {
        let (budget, start) = (Budget::default(), Instant::now());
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
