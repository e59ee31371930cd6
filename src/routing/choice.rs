//! Which upstream a request goes to.

use std::cell::Cell;
use std::time::Instant;

use http::HeaderValue;
use xxhash_rust::xxh64::xxh64;

use super::key::{self, RequestKey, Sources};
use super::pin::Pin;
use super::{Health, Pool, Previous, load};
use crate::config::Keyless;
use crate::placement::Key;
use crate::telemetry::stats::KeyKind;

/// What decides a request's upstream.
pub struct Affinity<'a> {
    pub kind: KeyKind,
    /// `None` if any upstream will do.
    pub key: Option<RequestKey<'a>>,
    pub pin: Option<Pin>,
}

#[derive(Clone, Copy)]
pub struct Choice {
    pub upstream: usize,
    /// The key's owner was at its load bound.
    pub spilled: bool,
    /// The request was added to the pool's and the upstream's `Load`, and must be removed.
    pub counted: bool,
}

impl Pool {
    /// `None` if the pool refuses a request with no key. `connection` is a random number that
    /// the requests of one connection share, and `clock` gives Unix time.
    #[inline]
    pub fn affinity<'a>(
        &self,
        request: Sources<'a>,
        connection: u64,
        clock: impl Fn() -> u64,
    ) -> Option<Affinity<'a>> {
        if let Some(pin) = self
            .pins
            .as_ref()
            .and_then(|pins| pins.read(request.headers, clock()))
        {
            return Some(Affinity {
                kind: KeyKind::Pin,
                key: Some(RequestKey::Seed(pin.seed)),
                pin: Some(pin),
            });
        }
        let (kind, key) = match key::find(&self.config.key, self.config.algorithm, request) {
            Some((kind, key)) => (kind, Some(key)),
            None if self.config.keyless == Keyless::Reject => return None,
            // A proxy in front sends many clients down one connection.
            None => (
                KeyKind::None,
                self.pins
                    .as_ref()
                    .map(|_| RequestKey::Seed(seed(Key::address(request.client), connection))),
            ),
        };
        Some(Affinity {
            kind,
            key,
            pin: None,
        })
    }

    /// The best upstream that is not among `tried`. `turn` rotates keyless requests.
    #[inline]
    pub fn choose(
        &self,
        affinity: &Affinity<'_>,
        tried: &[usize],
        turn: &Cell<usize>,
        now: Instant,
    ) -> Option<Choice> {
        let untried = |index: usize| !tried.contains(&index);
        let pinned = affinity
            .pin
            .and_then(|pin| pin.upstream)
            .filter(|&index| untried(index) && self.keeps_sessions(index));
        let upstream = match (pinned, &affinity.key) {
            (Some(pinned), _) => pinned,
            (None, Some(key)) => self.next(key.key(), tried, now)?,
            (None, None) => self.least_busy(turn, untried)?,
        };
        let Some(bound) = self.config.load_bound else {
            return Some(Choice {
                upstream,
                spilled: false,
                counted: false,
            });
        };
        let total = self.load.add();
        let may_spill = !matches!(affinity.kind, KeyKind::Pin | KeyKind::None);
        let within = (affinity.key.as_ref().filter(|_| may_spill))
            .and_then(|key| self.claim(key.key(), bound, total, untried, now));
        if within.is_none() {
            self.upstreams[upstream].load.add();
        }
        let chosen = within.unwrap_or(upstream);
        Some(Choice {
            upstream: chosen,
            spilled: chosen != upstream,
            counted: true,
        })
    }

    /// Up to `count` upstreams that a request with this key would be offered to now, in order.
    pub fn locate(&self, key: Key<'_>, count: usize, now: Instant) -> Vec<usize> {
        let mut listed = Vec::new();
        while listed.len() < count
            && let Some(next) = self.next(key, &listed, now)
        {
            listed.push(next);
        }
        listed
    }

    /// The `count` upstreams that the session would fail over to from `owner`.
    pub fn replicas(
        &self,
        affinity: &Affinity<'_>,
        owner: usize,
        count: usize,
        now: Instant,
    ) -> Vec<usize> {
        let seed = self
            .pins
            .as_ref()
            .and_then(|_| affinity.seed())
            .map(RequestKey::Seed);
        let mut listed = vec![owner];
        while listed.len() <= count
            && let Some(key) = seed.as_ref().or(affinity.key.as_ref())
            && let Some(next) = self.place(key.key(), now, |index| {
                !listed.contains(&index) && self.is_up(index)
            })
        {
            listed.push(next);
        }
        listed.split_off(1)
    }

    /// Who had the request's key before `upstream`, within the `handoff` window.
    #[inline]
    pub fn previous(
        &self,
        affinity: &Affinity<'_>,
        upstream: usize,
        now: Instant,
    ) -> Option<Previous<'_>> {
        if self.history.is_empty()
            || self.config.handoff.is_none()
            || matches!(affinity.kind, KeyKind::Pin | KeyKind::None)
        {
            return None;
        }
        let key = affinity.key.as_ref()?.key();
        let name = |index: usize| self.upstreams[index].member.name();
        let owner = self.place(key, now, |_| true)?;
        self.history
            .previous(key, name(owner), now)
            .filter(|previous| previous.name != name(upstream))
    }

    /// The cookie to set when `upstream` answers, unless the client's own will do.
    #[inline]
    pub fn pin(
        &self,
        affinity: &Affinity<'_>,
        upstream: usize,
        over_tls: bool,
        clock: impl Fn() -> u64,
    ) -> Option<HeaderValue> {
        let pins = self.pins.as_ref()?;
        if affinity
            .pin
            .is_some_and(|pin| pin.is_current && pin.upstream == Some(upstream))
        {
            return None;
        }
        let now = clock();
        pins.issue(
            upstream,
            affinity.seed()?,
            affinity.pin.map_or(now, |pin| pin.issued),
            now,
            over_tls,
        )
    }

    #[inline]
    fn next(&self, key: Key<'_>, tried: &[usize], now: Instant) -> Option<usize> {
        if self.config.failover {
            return self.place(key, now, |index| !tried.contains(&index));
        }
        self.layout
            .first(key, |_| true)
            .filter(|&owner| tried.is_empty() && self.is_up(owner))
    }

    #[inline]
    fn place(&self, key: Key<'_>, now: Instant, usable: impl Fn(usize) -> bool) -> Option<usize> {
        if !self.history.is_empty()
            && let Some(held) = self.history.held(key, now, &usable)
        {
            return Some(held);
        }
        self.layout.first(key, usable)
    }

    /// Counts the request on the first upstream of its list that has room.
    fn claim(
        &self,
        key: Key<'_>,
        bound: f64,
        total: u32,
        untried: impl Fn(usize) -> bool,
        now: Instant,
    ) -> Option<usize> {
        let cap = |index: usize| {
            load::cap(
                bound,
                total,
                self.upstreams[index].member.weight(),
                self.serving_weight,
            )
        };
        let has_room =
            |index: usize| untried(index) && self.upstreams[index].load.get() < cap(index);
        // Another worker may take the last place between the look and the claim.
        let mut candidates =
            (0..self.upstreams.len()).map_while(|_| self.place(key, now, has_room));
        candidates.find(|&index| self.upstreams[index].load.add_within(cap(index)))
    }

    fn least_busy(&self, turn: &Cell<usize>, untried: impl Fn(usize) -> bool) -> Option<usize> {
        let count = self.upstreams.len();
        let start = turn.get().checked_rem(count)?;
        let usable = |&index: &usize| {
            self.serving()[index] && untried(index) && (self.config.failover || self.is_up(index))
        };
        let mut best: Option<(usize, u64, u64)> = None;
        for index in (start..count).chain(0..start).filter(usable) {
            let upstream = &self.upstreams[index];
            let (busy, weight) = (
                upstream.stats.sum(|counters| &counters.in_flight),
                u64::from(upstream.member.weight()),
            );
            if best.is_none_or(|(_, least, its_weight)| busy * its_weight < least * weight) {
                best = Some((index, busy, weight));
            }
            if busy == 0 {
                break;
            }
        }
        let (index, ..) = best?;
        turn.set(index + 1);
        Some(index)
    }

    /// A draining upstream still does.
    fn keeps_sessions(&self, index: usize) -> bool {
        self.is_up(index) || self.serving()[index]
    }

    fn is_up(&self, index: usize) -> bool {
        self.upstreams[index].health == Health::Up
    }
}

impl Affinity<'_> {
    /// Any upstream will do.
    pub const NONE: Self = Self {
        kind: KeyKind::None,
        key: None,
        pin: None,
    };

    fn seed(&self) -> Option<[u8; 8]> {
        Some(match self.key.as_ref()? {
            RequestKey::Seed(seed) => *seed,
            key => seed(key.key(), 0),
        })
    }
}

fn seed(key: Key<'_>, salt: u64) -> [u8; 8] {
    key.with_bytes(|bytes| xxh64(bytes, salt)).to_be_bytes()
}
