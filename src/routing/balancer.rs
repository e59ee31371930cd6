//! Which of a pool's upstreams a request goes to.

use std::cell::Cell;
use std::time::Instant;

use super::affinity::Affinity;
use super::history::Previous;
use super::load;
use super::pool::Pool;
use super::upstream::Health;
use crate::placement::Key;

#[derive(Clone, Copy)]
pub struct Balancer<'a>(pub &'a Pool);

#[derive(Clone, Copy)]
pub struct Choice {
    pub upstream: usize,
    /// The key's owner was at its load bound.
    pub spilled: bool,
    /// The request was added to the pool's and the upstream's `Load`, and must be removed.
    pub counted: bool,
}

impl<'a> Balancer<'a> {
    /// The best upstream that is not among `tried`. `turn` rotates keyless requests.
    #[inline]
    pub fn choose(
        self,
        affinity: &Affinity<'_>,
        tried: &[usize],
        turn: &Cell<usize>,
        now: Instant,
    ) -> Option<Choice> {
        let preferred = (affinity.preferred)
            .filter(|&index| !tried.contains(&index) && self.keeps_sessions(index));
        let upstream = match (preferred, &affinity.key) {
            (Some(preferred), _) => preferred,
            (None, Some(key)) => self.next(key.key(), tried, now)?,
            (None, None) => self.least_busy(turn, tried)?,
        };
        let Some(bound) = self.0.config.load_bound else {
            return Some(Choice {
                upstream,
                spilled: false,
                counted: false,
            });
        };
        let total = self.0.load.add();
        let within = (affinity.own_key().filter(|_| affinity.preferred.is_none()))
            .and_then(|key| self.claim(key, bound, total, tried, now));
        if within.is_none() {
            self.0.upstreams[upstream].load.add();
        }
        let chosen = within.unwrap_or(upstream);
        Some(Choice {
            upstream: chosen,
            spilled: chosen != upstream,
            counted: true,
        })
    }

    /// Where `choose` would send a key that has no session yet. It counts nothing.
    pub fn propose(self, key: Key<'_>, now: Instant) -> Option<Choice> {
        let owner = self.next(key, &[], now)?;
        let within = (self.0.config.load_bound)
            .and_then(|bound| self.with_room(key, bound, self.0.load.get() + 1, &[], now));
        Some(Choice {
            upstream: within.unwrap_or(owner),
            spilled: within.is_some_and(|within| within != owner),
            counted: false,
        })
    }

    /// Up to `count` upstreams that a request with this key would be offered to now, in order.
    pub fn locate(self, key: Key<'_>, count: usize, now: Instant) -> Vec<usize> {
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
        self,
        affinity: &Affinity<'_>,
        owner: usize,
        count: usize,
        now: Instant,
    ) -> Vec<usize> {
        let seed = self.0.pins.as_ref().and_then(|_| affinity.seed());
        let key = (seed.as_ref().map(Key::from)).or(affinity.key.as_ref().map(|key| key.key()));
        let mut listed = vec![owner];
        while listed.len() <= count
            && let Some(key) = key
            && let Some(next) = self.place(key, now, |index| {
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
        self,
        affinity: &Affinity<'_>,
        upstream: usize,
        now: Instant,
    ) -> Option<Previous<'a>> {
        let pool = self.0;
        if pool.history.is_empty() || pool.config.handoff.is_none() {
            return None;
        }
        let key = affinity.own_key()?;
        let name = |index: usize| pool.upstreams[index].member.name();
        let owner = self.place(key, now, |_| true)?;
        (pool.history.previous(key, name(owner), now))
            .filter(|previous| previous.name != name(upstream))
    }

    /// Whether its sessions and pins are still sent to it. One that drains keeps them, and so does
    /// one that awaits its first health check, as after a change of address.
    #[inline]
    pub fn keeps_sessions(self, index: usize) -> bool {
        self.0.upstreams[index].health != Health::Down || self.0.serving()[index]
    }

    /// The key's first choice that is not among `tried`.
    #[inline]
    pub fn next(self, key: Key<'_>, tried: &[usize], now: Instant) -> Option<usize> {
        if self.0.config.failover {
            return self.place(key, now, |index| !tried.contains(&index));
        }
        (self.0.layout.first(key, |_| true)).filter(|&owner| tried.is_empty() && self.is_up(owner))
    }

    #[inline]
    fn place(self, key: Key<'_>, now: Instant, usable: impl Fn(usize) -> bool) -> Option<usize> {
        let Pool {
            history, layout, ..
        } = self.0;
        if !history.is_empty()
            && let Some(held) = history.held(key, now, &usable)
        {
            return Some(held);
        }
        layout.first(key, usable)
    }

    /// Counts the request on the first upstream of its list that has room.
    fn claim(
        self,
        key: Key<'_>,
        bound: f64,
        total: u32,
        tried: &[usize],
        now: Instant,
    ) -> Option<usize> {
        let upstreams = &self.0.upstreams;
        // Another worker may take the last place between the look and the claim.
        (upstreams
            .iter()
            .map_while(|_| self.with_room(key, bound, total, tried, now)))
        .find(|&index| (upstreams[index].load).add_within(self.cap(index, bound, total)))
    }

    /// Load alone never sends a key on to a backup.
    fn with_room(
        self,
        key: Key<'_>,
        bound: f64,
        total: u32,
        tried: &[usize],
        now: Instant,
    ) -> Option<usize> {
        let serving = self.0.layout.serving_after(tried);
        self.place(key, now, |index| {
            serving[index]
                && !tried.contains(&index)
                && self.0.upstreams[index].load.get() < self.cap(index, bound, total)
        })
    }

    fn cap(self, index: usize, bound: f64, total: u32) -> u32 {
        let weight = self.0.upstreams[index].member.weight();
        load::cap(bound, total, weight, self.0.serving_weight)
    }

    fn least_busy(self, turn: &Cell<usize>, tried: &[usize]) -> Option<usize> {
        let (pool, count) = (self.0, self.0.upstreams.len());
        let (start, serving) = (
            turn.get().checked_rem(count)?,
            pool.layout.serving_after(tried),
        );
        let usable = |&index: &usize| {
            serving[index] && !tried.contains(&index) && (pool.config.failover || self.is_up(index))
        };
        let mut best: Option<(usize, u64, u64)> = None;
        for index in (start..count).chain(0..start).filter(usable) {
            let upstream = &pool.upstreams[index];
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

    fn is_up(self, index: usize) -> bool {
        self.0.upstreams[index].health == Health::Up
    }
}
