//! A pool's recent layouts, for `ramp` and `handoff`.
//!
//! A ramp cannot simply skip the newcomer, since several algorithms rearrange their whole table
//! for it, and a key would move twice. So each key stays on the layout from before the change
//! until its turn comes, which a hash of the key decides.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use xxhash_rust::xxh64::xxh64;

use super::{Health, Pool, Upstream};
use crate::config;
use crate::placement::{Key, Placement};

/// Changes remembered. Past this, the oldest one's ramp and handoff end at once.
const MAX_CHANGES: usize = 8;

/// Keeps a key's turn independent of the algorithms that also use XXH64.
const TURN_SEED: u64 = 0x7261_6d70;

#[derive(Clone)]
pub(super) struct Layout {
    pub placement: Placement,
    pub serving: Arc<[bool]>,
}

/// Who had a key before it moved.
#[derive(Clone, Copy)]
pub struct Previous<'a> {
    pub name: &'a str,
    pub address: &'a str,
}

#[derive(Default)]
pub(super) struct History {
    /// Oldest first.
    changes: Vec<Change>,
    ramp: Duration,
    handoff: Duration,
}

#[derive(Clone)]
struct Change {
    before: Layout,
    addresses: Arc<[String]>,
    /// Where each of `before`'s members is in today's pool, if it has served ever since.
    today: Vec<Option<usize>>,
    /// Those of today's upstreams that this change gave keys to.
    joined: Vec<usize>,
    ramps: bool,
    /// `None` while a ramp waits for a newcomer's first probe.
    began: Option<Instant>,
}

impl Layout {
    #[inline]
    pub fn first(&self, key: Key<'_>, usable: impl Fn(usize) -> bool) -> Option<usize> {
        self.placement
            .first(key, |index| self.serving[index] && usable(index))
    }

    fn is_like(&self, other: &Self) -> bool {
        self.serving == other.serving
            && self.placement.algorithm() == other.placement.algorithm()
            && self.placement.members() == other.placement.members()
    }
}

impl History {
    /// The history of the pool that follows `old`.
    pub fn after(
        old: &Pool,
        config: &config::Pool,
        upstreams: &[Upstream],
        layout: &Layout,
        now: Instant,
    ) -> Self {
        let (ramp, handoff) = (
            config.ramp.unwrap_or_default(),
            config.handoff.unwrap_or_default(),
        );
        let mut history = Self {
            changes: Vec::new(),
            ramp,
            handoff,
        };
        if ramp.is_zero() && handoff.is_zero() {
            return history;
        }
        let serving = upstreams
            .iter()
            .enumerate()
            .filter(|&(index, _)| layout.serving[index]);
        let serving: HashMap<_, _> = serving
            .map(|(index, upstream)| (upstream.member.name(), index))
            .collect();
        let renumber = |index: usize| serving.get(old.upstreams[index].member.name()).copied();
        let starting = upstreams
            .iter()
            .any(|upstream| upstream.health == Health::Starting);

        let mut changes = old.history.changes.clone();
        changes.retain(|change| change.is_within(old.history.ramp, old.history.handoff, now));
        for change in &mut changes {
            change
                .today
                .iter_mut()
                .for_each(|index| *index = index.and_then(renumber));
            change.joined = change.joined.iter().copied().filter_map(renumber).collect();
            // A longer `ramp` must not take back keys that have moved.
            change.ramps &= !ramp.is_zero() && (ramp <= old.history.ramp || change.began.is_none());
            change.began = change.began.or((!starting || !change.ramps).then_some(now));
        }
        if !old.layout.is_like(layout) {
            let today: Vec<_> = (0..old.upstreams.len())
                .map(|index| renumber(index).filter(|_| old.layout.serving[index]))
                .collect();
            let mut had = vec![0; upstreams.len()];
            for (index, upstream) in today.iter().zip(&old.upstreams) {
                index.inspect(|&index| had[index] = upstream.member.weight());
            }
            let gained = |&index: &usize| {
                layout.serving[index] && upstreams[index].member.weight() > had[index]
            };
            let joined: Vec<_> = (0..upstreams.len()).filter(gained).collect();
            let ramps = !ramp.is_zero()
                && today.iter().any(Option::is_some)
                && (starting || !joined.is_empty());
            changes.push(Change {
                before: old.layout.clone(),
                addresses: old
                    .upstreams
                    .iter()
                    .map(|upstream| upstream.address.clone())
                    .collect(),
                began: (!ramps || !joined.is_empty()).then_some(now),
                today,
                joined,
                ramps,
            });
        }
        changes.retain(|change| change.is_within(ramp, handoff, now));
        changes.drain(..changes.len().saturating_sub(MAX_CHANGES));
        history.changes = changes;
        history
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn is_ramping(&self, index: usize, now: Instant) -> bool {
        (self.changes.iter())
            .any(|change| change.progress(self.ramp, now) < 1.0 && change.joined.contains(&index))
    }

    /// Where the key stays, if a ramp has yet to move it. `usable` takes today's indices.
    pub fn held(
        &self,
        key: Key<'_>,
        now: Instant,
        usable: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        self.changes[self.passed(key, now)..]
            .iter()
            .find_map(|change| {
                let member = change
                    .before
                    .first(key, |member| change.today[member].is_some_and(&usable))?;
                change.today[member]
            })
    }

    /// The latest upstream other than `owner` that had the key within the handoff window.
    pub fn previous(&self, key: Key<'_>, owner: &str, now: Instant) -> Option<Previous<'_>> {
        let passed = self.passed(key, now);
        // A ramp holds a key back from joining, but never on an upstream that has left.
        let held = self.changes.get(passed).filter(|change| {
            change
                .before
                .first(key, |_| true)
                .is_some_and(|member| change.today[member].is_none())
        });
        let changes = held.into_iter().chain(self.changes[..passed].iter().rev());
        changes
            .filter(|change| change.is_within(self.ramp, self.handoff, now))
            .find_map(|change| {
                let member = change.before.first(key, |_| true)?;
                let name = change.before.placement.members()[member].name();
                (name != owner).then(|| Previous {
                    name,
                    address: &change.addresses[member],
                })
            })
    }

    /// How many of the changes, from the oldest, the key has gone through.
    fn passed(&self, key: Key<'_>, now: Instant) -> usize {
        let mut turn = None;
        let is_due = |change: &&Change| {
            let progress = change.progress(self.ramp, now);
            let hash = || key.with_bytes(|bytes| xxh64(bytes, TURN_SEED)) as f64 / u64::MAX as f64;
            progress >= 1.0 || progress > *turn.get_or_insert_with(hash)
        };
        self.changes.iter().take_while(is_due).count()
    }
}

impl Change {
    /// The share of keys whose turn has come, or more than 1.
    fn progress(&self, ramp: Duration, now: Instant) -> f64 {
        match self.began {
            _ if !self.ramps => 1.0,
            Some(began) => now.saturating_duration_since(began).div_duration_f64(ramp),
            None => 0.0,
        }
    }

    /// Whether the ramp, or the handoff window behind it, is still open.
    fn is_within(&self, ramp: Duration, handoff: Duration, now: Instant) -> bool {
        let window = if self.ramps {
            ramp.saturating_add(handoff)
        } else {
            handoff
        };
        self.began
            .is_none_or(|began| now.saturating_duration_since(began) < window)
    }
}
