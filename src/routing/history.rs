//! A pool's recent layouts, for `ramp` and `handoff`.
//!
//! A ramp cannot simply skip the newcomer, since several algorithms rearrange their whole table
//! for it, and a key would move twice. So each key stays on the layout from before the change
//! until its turn comes, which a hash of the key decides, or until its owner there is gone.

use std::cell::LazyCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use smallvec::SmallVec;
use xxhash_rust::xxh64::xxh64;

use super::layout::Layout;
use super::upstream::{Health, Upstream};
use crate::config;
use crate::placement::Key;

/// Changes remembered. Past this, the oldest one's ramp and handoff end at once.
const MAX_CHANGES: usize = 8;

/// Keeps a key's turn independent of the algorithms that also use XXH64.
const TURN_SEED: u64 = 0x7261_6d70;

/// A pool on one side of a change.
#[derive(Clone, Copy)]
pub(super) struct Generation<'a> {
    pub upstreams: &'a [Upstream],
    pub layout: &'a Layout,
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
    handoff: Duration,
}

#[derive(Clone)]
struct Change {
    at: Instant,
    before: Layout,
    /// These two run beside the upstreams of `before`. The first has each name and address.
    upstreams: Arc<[(String, String)]>,
    statuses: Vec<Status>,
    /// Those of today's upstreams that this change gave keys to.
    joined: Vec<usize>,
    ramp: Ramp,
}

#[derive(Clone, Copy)]
enum Status {
    /// It has served ever since, and has this index in today's pool.
    Serving(usize),
    Left(Instant),
}

/// When each key goes through a change. Of no length, if all do so at once.
#[derive(Clone, Copy)]
struct Ramp {
    /// `None` while it waits for a newcomer's first health check.
    began: Option<Instant>,
    /// What the keys' turns are spread over.
    spread: Duration,
    /// Less than `spread` if a reload cut it short.
    length: Duration,
}

impl History {
    /// This history, with the change from `old` to `new`.
    pub fn successor(
        &self,
        old: Generation<'_>,
        new: Generation<'_>,
        config: &config::Pool,
        now: Instant,
    ) -> Self {
        let Generation { upstreams, layout } = new;
        let ramp = config.ramp.unwrap_or_default();
        let handoff = config.handoff.unwrap_or_default();
        if ramp.is_zero() && handoff.is_zero() {
            return Self::default();
        }
        let serving = (0..upstreams.len()).filter(|&index| layout.serving()[index]);
        let serving: HashMap<_, _> = serving
            .map(|index| (upstreams[index].member.name(), index))
            .collect();
        let renumber = |index: usize| serving.get(old.upstreams[index].member.name()).copied();
        let status = |index| renumber(index).map_or(Status::Left(now), Status::Serving);
        let starting = upstreams
            .iter()
            .any(|upstream| upstream.health == Health::Starting);

        let mut changes = self.changes.clone();
        forget_finished(&mut changes, self.handoff, now);
        for change in &mut changes {
            for known in &mut change.statuses {
                *known = known.index().map_or(*known, status);
            }
            change.joined = change.joined.iter().copied().filter_map(renumber).collect();
            change.ramp = match change.ramp.began {
                Some(began) => change.ramp.within(ramp.max(now - began)),
                None => Ramp::new(ramp, starting, now),
            };
        }
        if !old.layout.is_like(layout) {
            let statuses: Vec<_> = (0..old.upstreams.len()).map(status).collect();
            let mut had = vec![0; upstreams.len()];
            for (index, upstream) in old.upstreams.iter().enumerate() {
                if let Some(today) = statuses[index]
                    .index()
                    .filter(|_| old.layout.serving()[index])
                {
                    had[today] = upstream.member.weight();
                }
            }
            let gained = |&index: &usize| {
                layout.serving()[index] && upstreams[index].member.weight() > had[index]
            };
            let joined: Vec<_> = (0..upstreams.len()).filter(gained).collect();
            let ramps = had.iter().any(|&weight| weight > 0) && (starting || !joined.is_empty());
            let length = if ramps { ramp } else { Duration::ZERO };
            let identity = |old: &Upstream| (old.member.name().to_owned(), old.address.clone());
            changes.push(Change {
                at: now,
                before: old.layout.clone(),
                upstreams: old.upstreams.iter().map(identity).collect(),
                statuses,
                ramp: Ramp::new(length, joined.is_empty(), now),
                joined,
            });
        }
        forget_finished(&mut changes, handoff, now);
        changes.drain(..changes.len().saturating_sub(MAX_CHANGES));
        Self { changes, handoff }
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn is_ramping(&self, index: usize, now: Instant) -> bool {
        (self.changes.iter())
            .any(|change| !change.ramp.is_over(now) && change.joined.contains(&index))
    }

    /// Where the key stays, if a ramp has yet to move it. `usable` takes today's indices.
    ///
    /// A key that loses its owner goes straight on to a later layout. Its second choice in the old
    /// one would only be a stop on the way.
    pub fn held(
        &self,
        key: Key<'_>,
        now: Instant,
        usable: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let turn = LazyCell::new(|| turn(key));
        let is_passed = |Change { ramp, .. }: &&Change| {
            ramp.is_over(now) || ramp.due(*turn).is_some_and(|due| due <= now)
        };
        self.changes
            .iter()
            .skip_while(is_passed)
            .find_map(|change| {
                let status = change.statuses[change.owner(key)?];
                status.index().filter(|&index| usable(index))
            })
    }

    /// The latest upstream other than `owner` that had the key within the handoff window.
    pub fn previous(&self, key: Key<'_>, owner: &str, now: Instant) -> Option<Previous<'_>> {
        let turn = turn(key);
        // A key can move only when a change is made, or when its turn in one comes.
        let mut moments: SmallVec<[Instant; 2 * MAX_CHANGES]> = (self.changes.iter())
            .flat_map(|change| [Some(change.at), change.ramp.due(turn)])
            .flatten()
            .filter(|&moment| moment <= now && now - moment < self.handoff)
            .collect();
        moments.sort_unstable();
        moments.dedup();
        (moments.into_iter().rev())
            .filter_map(|moment| self.owner_until(moment, key, turn))
            .find(|previous| previous.name != owner)
    }

    /// Who had the key just before `moment`, unless today's layout says that.
    fn owner_until(&self, moment: Instant, key: Key<'_>, turn: f64) -> Option<Previous<'_>> {
        let was_passed = |change: &&Change| change.ramp.due(turn).is_some_and(|due| due < moment);
        self.changes
            .iter()
            .skip_while(was_passed)
            .find_map(|change| {
                let member = change.owner(key)?;
                let was_gone =
                    matches!(change.statuses[member], Status::Left(left) if left < moment);
                let (name, address) = &change.upstreams[member];
                (!was_gone).then_some(Previous { name, address })
            })
    }
}

impl Change {
    /// The upstream of `before` that owned the key.
    fn owner(&self, key: Key<'_>) -> Option<usize> {
        self.before.first(key, |_| true)
    }
}

impl Status {
    fn index(self) -> Option<usize> {
        match self {
            Self::Serving(index) => Some(index),
            Self::Left(_) => None,
        }
    }
}

impl Ramp {
    fn new(length: Duration, waits: bool, now: Instant) -> Self {
        Self {
            began: (!waits || length.is_zero()).then_some(now),
            spread: length,
            length,
        }
    }

    /// Turns that have come stay as they were, so a new `ramp` setting takes no key back.
    fn within(self, length: Duration) -> Self {
        Self {
            length: self.length.min(length),
            ..self
        }
    }

    fn due(&self, turn: f64) -> Option<Instant> {
        Some(self.began? + self.spread.mul_f64(turn).min(self.length))
    }

    fn is_over(&self, now: Instant) -> bool {
        self.has_been_over_for(Duration::ZERO, now)
    }

    fn has_been_over_for(&self, time: Duration, now: Instant) -> bool {
        (self.began).is_some_and(|began| now.saturating_duration_since(began) >= self.length + time)
    }
}

/// Drops the changes whose ramp and handoff are over. A key that an earlier ramp held may have been
/// on a later change's layout, so with `handoff` only the oldest can go.
fn forget_finished(changes: &mut Vec<Change>, handoff: Duration, now: Instant) {
    let mut is_needed = false;
    changes.retain(|change| {
        let keep = is_needed || !change.ramp.has_been_over_for(handoff, now);
        is_needed = keep && !handoff.is_zero();
        keep
    });
}

/// How far into any ramp the key moves, from 0 to 1.
fn turn(key: Key<'_>) -> f64 {
    key.with_bytes(|bytes| xxh64(bytes, TURN_SEED)) as f64 / u64::MAX as f64
}
