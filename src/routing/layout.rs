//! Which upstreams own keys: priority tiers, each with a placement of its own.
//!
//! A tier is placed as if no other upstream were listed. Giving the others weight 0 would not do,
//! since several algorithms place by position or by the number of members.

use std::collections::BTreeSet;
use std::iter;
use std::sync::Arc;

use crate::placement::{self, Algorithm, Key, Member, Placement};

/// An upstream gets keys only while none of a lower priority is usable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority {
    pub backup: bool,
    /// The place of its SRV priority among those of its name, from 0. Otherwise 0.
    pub rank: u8,
}

/// The proxy and the offline commands both place keys by this. It knows upstreams by their index
/// in the list that it was made from.
#[derive(Clone)]
pub struct Layout {
    /// Never empty. The primaries come first.
    tiers: Arc<[Tier]>,
    /// The first with a usable upstream, or else 0.
    active: usize,
}

/// The upstreams of one priority.
pub struct Tier {
    pub placement: Placement,
    /// Beside the placement's members: the index of each among all upstreams.
    pub upstreams: Arc<[usize]>,
    /// Beside the placement's members.
    pub usable: Box<[bool]>,
    /// `usable`, beside all upstreams.
    serving: Box<[bool]>,
}

impl Layout {
    /// An upstream with no priority is in no tier. `usable` runs beside `upstreams`. Tiers that
    /// are as they were in `previous` share its tables.
    pub fn new(
        algorithm: Algorithm,
        upstreams: &[(&Member, Option<Priority>)],
        usable: &[bool],
        previous: Option<&Self>,
    ) -> Result<Self, placement::Error> {
        let priorities = upstreams.iter().filter_map(|&(_, priority)| priority);
        let priorities: BTreeSet<_> = priorities.chain([Priority::default()]).collect();
        let tier = |priority| {
            let indices = (0..upstreams.len()).filter(|&i| upstreams[i].1 == Some(priority));
            let indices: Arc<[usize]> = indices.collect();
            let members: Vec<_> = indices.iter().map(|&i| upstreams[i].0.clone()).collect();
            let mut built = (previous.iter().flat_map(|old| &*old.tiers)).map(|old| &old.placement);
            let alike = built.find(|old| old.algorithm() == algorithm && old.members() == members);
            let placement = match alike {
                Some(old) => old.clone(),
                None => Placement::new(algorithm, &members)?,
            };
            Ok(Tier::new(&placement, indices, usable))
        };
        let tiers = priorities.into_iter().map(tier);
        Ok(Self::of(tiers.collect::<Result<_, _>>()?))
    }

    /// The same tiers, were these upstreams the usable ones.
    pub fn with_usable(&self, usable: &[bool]) -> Self {
        let tier = |old: &Tier| Tier::new(&old.placement, old.upstreams.clone(), usable);
        Self::of(self.tiers.iter().map(tier).collect())
    }

    /// The tier that owns the keys.
    pub fn active(&self) -> &Tier {
        &self.tiers[self.active]
    }

    /// Which upstreams own keys.
    pub fn serving(&self) -> &[bool] {
        &self.active().serving
    }

    /// Which upstreams would own keys if those in `tried` were down. They may be among them.
    pub fn serving_after(&self, tried: &[usize]) -> &[bool] {
        if tried.is_empty() {
            return self.serving();
        }
        let has_untried = |tier: &&Tier| {
            (tier.upstreams.iter()).any(|&index| tier.serving[index] && !tried.contains(&index))
        };
        let tier = self.tiers[self.active..].iter().find(has_untried);
        &tier.unwrap_or(self.active()).serving
    }

    /// The key's first usable upstream that `accept` takes. If it takes none of one tier, the
    /// search goes on to the next.
    #[inline]
    pub fn first(&self, key: Key<'_>, accept: impl Fn(usize) -> bool) -> Option<usize> {
        self.tiers[self.active..].iter().find_map(|tier| {
            let usable = |member: usize| tier.usable[member] && accept(tier.upstreams[member]);
            Some(tier.upstreams[tier.placement.first(key, usable)?])
        })
    }

    /// Every usable upstream, in the order in which the key is offered to them.
    pub fn preference(&self, key: Key<'_>) -> impl Iterator<Item = usize> {
        let mut listed = vec![false; self.serving().len()];
        iter::from_fn(move || {
            let next = self.first(key, |index| !listed[index])?;
            listed[next] = true;
            Some(next)
        })
    }

    /// Whether every key has the same owner in both.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let (this, other) = (self.active(), other.active());
        this.usable == other.usable
            && this.placement.algorithm() == other.placement.algorithm()
            && this.placement.members() == other.placement.members()
    }

    fn of(tiers: Arc<[Tier]>) -> Self {
        let active = tiers.iter().position(|tier| tier.usable.contains(&true));
        Self {
            active: active.unwrap_or(0),
            tiers,
        }
    }
}

impl Tier {
    /// Lays out figures that run beside the placement's members beside all upstreams, with 0 for
    /// those of other tiers.
    pub fn spread(&self, figures: &[f64]) -> Vec<f64> {
        let mut all = vec![0.0; self.serving.len()];
        iter::zip(&*self.upstreams, figures).for_each(|(&index, &figure)| all[index] = figure);
        all
    }

    /// `usable` runs beside all upstreams.
    fn new(placement: &Placement, upstreams: Arc<[usize]>, usable: &[bool]) -> Self {
        let mut serving = vec![false; usable.len()];
        for (member, &index) in iter::zip(placement.members(), &*upstreams) {
            serving[index] = usable[index] && member.weight() > 0;
        }
        let usable: Box<[bool]> = upstreams.iter().map(|&index| serving[index]).collect();
        Self {
            placement: placement.over(&usable),
            upstreams,
            usable,
            serving: serving.into(),
        }
    }
}
