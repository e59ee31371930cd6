//! One session, in two atomic words.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::clock::Millis;
use super::names::NameId;

/// Settles which of two claims to one session stands, when instances that were apart meet again.
/// The higher wins, and between equals the one that the store has.
///
/// An id that an upstream issued outranks any placement. Of two placements the earlier is higher.
/// Each move adds one, which makes it a compare-and-set: of two moves from one claim, the first wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(pub u32);

impl Rank {
    pub const ISSUED: Self = Self(1 << 31);

    pub fn placed(unix_time: Duration) -> Self {
        const START_OF_2026: u64 = 1_767_225_600;
        let age = unix_time.as_secs().saturating_sub(START_OF_2026);
        Self(u64::from(Self::ISSUED.0 - 1).saturating_sub(age) as u32)
    }

    pub fn moved(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub fn reissued(self) -> Self {
        self.moved().max(Self::ISSUED)
    }
}

/// That a session is on an upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub upstream: NameId,
    pub rank: Rank,
}

/// A claim, and how it stands with the shared store.
///
/// From the top: 32 bits of rank, 20 of name, 11 for the second in which the store told us of it
/// (0 if it did not), and one that is set until the store has confirmed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State(u64);

/// The seconds go round, so once in this many an old claim passes for a fresh one. That only puts
/// off a move until the session's next request.
const SECONDS: u64 = (1 << 11) - 1;

impl State {
    const REMOVED: Self = Self(0);

    /// A claim made here.
    pub fn unsaved(claim: Claim) -> Self {
        Self(Self::saved(claim).0 | 1)
    }

    pub fn saved(claim: Claim) -> Self {
        Self(u64::from(claim.rank.0) << 32 | u64::from(claim.upstream.0) << 12)
    }

    /// Another instance's claim.
    pub fn heard(claim: Claim, now: Millis) -> Self {
        Self(Self::saved(claim).0 | (now / 1000 % SECONDS + 1) << 1)
    }

    #[inline]
    pub fn claim(self) -> Claim {
        Claim {
            upstream: NameId(self.0 as u32 >> 12),
            rank: Rank((self.0 >> 32) as u32),
        }
    }

    pub fn is_saved(self) -> bool {
        self.0 & 1 == 0
    }

    pub fn confirmed(self) -> Self {
        Self(self.0 & !1)
    }

    pub fn was_heard_within(self, seconds: u64, now: Millis) -> bool {
        let heard = (self.0 >> 1 & SECONDS).checked_sub(1);
        heard.is_some_and(|heard| (now / 1000 + SECONDS - heard) % SECONDS <= seconds)
    }
}

/// From the top: 40 bits for the time of last use, 23 for the requests that are open, and one that
/// is set once the key has been seen a second time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Usage(u64);

const MAX_OPEN: u64 = (1 << 23) - 1;

impl Usage {
    #[inline]
    pub fn new(last_used: Millis, is_seen_again: bool) -> Self {
        Self(last_used << 24 | u64::from(is_seen_again))
    }

    /// An open request is use.
    #[inline]
    pub fn idle(self, now: Millis) -> Millis {
        if self.is_open() {
            return 0;
        }
        now.saturating_sub(self.0 >> 24)
    }

    #[inline]
    pub fn is_open(self) -> bool {
        self.open() > 0
    }

    #[inline]
    pub fn is_seen_again(self) -> bool {
        self.0 & 1 == 1
    }

    #[inline]
    pub fn opened(self, now: Millis, is_seen_again: bool) -> Self {
        let open = (self.open() + 1).min(MAX_OPEN);
        Self(Self::new(now, is_seen_again || self.is_seen_again()).0 | open << 1)
    }

    #[inline]
    pub fn closed(self, now: Millis) -> Self {
        Self(Self::new(now, self.is_seen_again()).0 | self.open().saturating_sub(1) << 1)
    }

    /// With the use that another process has seen.
    pub fn merged(self, other: Self) -> Self {
        let is_seen_again = self.is_seen_again() || other.is_seen_again();
        Self(Self::new(self.0.max(other.0) >> 24, is_seen_again).0 | self.open() << 1)
    }

    #[inline]
    fn open(self) -> u64 {
        self.0 >> 1 & MAX_OPEN
    }
}

/// Each word stands alone, so neither needs an ordering.
pub struct Entry {
    state: AtomicU64,
    usage: AtomicU64,
}

impl Entry {
    pub fn new(state: State, usage: Usage) -> Self {
        Self {
            state: state.0.into(),
            usage: usage.0.into(),
        }
    }

    /// `None` once it is removed.
    #[inline]
    pub fn state(&self) -> Option<State> {
        Some(State(self.state.load(Relaxed))).filter(|&state| state != State::REMOVED)
    }

    /// Returns the state that was replaced, unless `change` declined.
    pub fn update_state(&self, change: impl Fn(State) -> Option<State>) -> Option<State> {
        let change =
            |word| Some(change(Some(State(word)).filter(|&old| old != State::REMOVED)?)?.0);
        self.state
            .fetch_update(Relaxed, Relaxed, change)
            .ok()
            .map(State)
    }

    /// Stops further changes, so that the session is taken off the count of its last upstream.
    pub fn remove(&self) -> Option<State> {
        self.update_state(|_| Some(State::REMOVED))
    }

    #[inline]
    pub fn usage(&self) -> Usage {
        Usage(self.usage.load(Relaxed))
    }

    /// Returns the usage that was replaced, unless `change` declined.
    #[inline]
    pub fn update_usage(&self, change: impl Fn(Usage) -> Option<Usage>) -> Option<Usage> {
        let change = |word| Some(change(Usage(word))?.0);
        self.usage
            .fetch_update(Relaxed, Relaxed, change)
            .ok()
            .map(Usage)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_put_issued_ids_first_and_then_earlier_placements() {
        let placed = |year: u64| Rank::placed(Duration::from_secs((year - 1970) * 31_557_600));
        assert!(Rank::ISSUED > placed(1970) && placed(2027) > placed(2028));
        assert!(placed(2027).moved() > placed(2027) && placed(2027).moved() < Rank::ISSUED);
        assert_eq!(placed(2027).reissued(), Rank::ISSUED);
        assert!(Rank::ISSUED.reissued() > Rank::ISSUED);
        assert_eq!(placed(3000), Rank(0));
    }

    #[test]
    fn the_fields_of_a_state_keep_apart() {
        let claim = Claim {
            upstream: NameId((1 << NameId::BITS) - 1),
            rank: Rank(u32::MAX),
        };
        for now in [0, (SECONDS - 1) * 1000, super::super::clock::START] {
            let heard = State::heard(claim, now);
            assert_eq!((heard.claim(), heard.is_saved()), (claim, true));
            assert!(heard.was_heard_within(2, now + 2000));
            assert!(!heard.was_heard_within(2, now + 3000));
        }
        let ours = State::unsaved(claim);
        assert!(!ours.is_saved() && !ours.was_heard_within(2, 0));
        assert_eq!(ours.confirmed(), State::saved(claim));
    }
}
