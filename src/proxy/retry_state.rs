//! Whether a failed request is tried again, and where.

use crate::telemetry::stats::Retry;
use crate::upstream::Failure;

/// A server that ends each connection after a few requests may refuse one again and again, and the
/// key must not move for that.
const MAX_REFUSALS: u8 = 3;

/// What one request has been through.
#[derive(Default)]
pub struct RetryState {
    /// The upstreams that were given up on.
    pub tried: Vec<usize>,
    /// This upstream has had its second chance, which is on a new connection.
    is_second: bool,
    replayed_same: bool,
    replayed_other: bool,
    was_declined: bool,
    /// How often this upstream has turned it away unprocessed.
    refusals: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Same,
    Other,
}

impl RetryState {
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
        if !failure.allows_resend(is_idempotent) {
            return None;
        }
        let has_chance = match failure.is_refusal() {
            true => self.refusals < MAX_REFUSALS,
            false => !(self.is_second || failure.sent && self.replayed_same),
        };
        if failure.stale && has_chance {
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

    /// Whether the request has been sent before.
    pub fn is_replay(&self) -> bool {
        self.replayed_same || self.replayed_other
    }

    /// A request has few replays. Where several upstreams have stopped at once, it must not spend
    /// them on connections that were kept open to the dead.
    pub fn needs_new_connection(&self) -> bool {
        self.is_second || self.is_replay()
    }

    /// Gives up on an upstream for its response's status. Says whether that has happened before.
    pub fn decline(&mut self, upstream: usize) -> bool {
        self.tried.push(upstream);
        (self.is_second, self.refusals) = (false, 0);
        std::mem::replace(&mut self.was_declined, true)
    }

    pub fn take(&mut self, next: Next, failure: &Failure, upstream: usize) {
        self.is_second = next == Next::Same;
        match next {
            Next::Same => {
                self.replayed_same |= failure.sent;
                self.refusals += u8::from(failure.is_refusal());
            }
            Next::Other => {
                self.refusals = 0;
                self.replayed_other |= failure.sent;
                self.tried.push(upstream);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::upstream::Cause;

    fn path(failures: &[(bool, bool)], is_idempotent: bool) -> Vec<Next> {
        let mut state = RetryState::default();
        let step = |&(sent, stale)| {
            let failure = Failure {
                cause: Cause::Closed(None),
                sent,
                stale,
            };
            let (next, _) = state.next(&failure, is_idempotent, 5)?;
            state.take(next, &failure, 0);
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
        assert_eq!(RetryState::default().next(&failure, true, 5), None);
    }
}
