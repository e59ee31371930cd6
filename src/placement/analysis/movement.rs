//! What a change of placement moves.

use std::{collections::HashMap, iter};

use super::{gaps, moved_ranges, sum};
use crate::placement::{Algorithm, Placement, point::Point, table::Table};

/// Keeps a comparison that must sample within a few milliseconds.
const QUICK_SAMPLES: u32 = 16_384;

/// What going from one placement to another does, in fractions of all keys.
#[derive(Clone, Debug)]
pub(crate) struct Movement {
    pub(crate) moved: f64,
    /// The least that had to move for the shares to change as they do. Never sampled.
    pub(crate) minimum: f64,
    /// Largest first. They add up to `moved`, unless sampling met no key that moves.
    pub(crate) flows: Vec<Flow>,
    /// Whether `moved` was computed from the tables, rather than sampled.
    pub(crate) exact: bool,
    /// Likewise for how `moved` divides into `flows`.
    pub(crate) flows_exact: bool,
}

/// Keys that go from one member of the old placement to one of the new, by index in each.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Flow {
    pub(crate) from: usize,
    pub(crate) to: usize,
    pub(crate) share: f64,
}

/// Compares two placements, matching members by name. A key with no owner on one side has not
/// moved. The result depends on the arguments alone, also where it is sampled.
pub(crate) fn movement(
    before: &Placement,
    usable_before: &[bool],
    after: &Placement,
    usable_after: &[bool],
) -> Movement {
    movement_sampling(before, usable_before, after, usable_after, QUICK_SAMPLES)
}

/// [`movement`], dividing the moved share into flows by `samples` keys if it must sample.
pub(crate) fn movement_sampling(
    before: &Placement,
    usable_before: &[bool],
    after: &Placement,
    usable_after: &[bool],
    samples: u32,
) -> Movement {
    let old = Side::new(before, usable_before, after);
    let new = Side::new(after, usable_after, before);
    if old.is_empty() || new.is_empty() {
        return Movement::exactly([], 0.0);
    }
    let alike = before.algorithm() == after.algorithm() && before.members() == after.members();
    if alike && before.0.weights == after.0.weights && old.weights == new.weights {
        return Movement::exactly([], 0.0);
    }
    let minimum = sum(old.losses(&new).map(|(_, lost)| lost));

    if let Some((space, ranges)) = moved_ranges(before, usable_before, after, usable_after) {
        let flows = ranges.iter().map(|r| (r.from, r.to, r.share(space)));
        return Movement::exactly(flows, minimum);
    }

    // On these two, keys move only to or from the members that changed.
    let ranked = matches!(
        before.algorithm(),
        Algorithm::Ring { .. } | Algorithm::Rendezvous
    );
    let mut moved = None;
    if ranked && before.algorithm() == after.algorithm() {
        match (&old.heavier(&new)[..], &new.heavier(&old)[..]) {
            ([], []) => return Movement::exactly([], 0.0),
            (&[from], []) => {
                let flows = new.losses(&old).map(|(to, share)| (from, to, share));
                return Movement::exactly(flows, minimum);
            }
            ([], &[to]) => {
                let flows = old.losses(&new).map(|(from, share)| (from, to, share));
                return Movement::exactly(flows, minimum);
            }
            (shrunk, grown) => {
                let left = shrunk.iter().all(|&m| old.weight_in(&new, m) == 0);
                let joined = grown.iter().all(|&m| new.weight_in(&old, m) == 0);
                moved = (left && joined).then(|| turnover(&old, &new));
            }
        }
    }

    let exact = moved.is_some();
    // Always the quick sample, so that `plan` and a reload's log give the same figure.
    let quick = sample(&old, &new, QUICK_SAMPLES);
    let moved = moved.unwrap_or(total(&quick)).max(minimum);
    let mut flows = match samples {
        QUICK_SAMPLES => quick,
        _ => sample(&old, &new, samples),
    };
    let factor = moved / total(&flows);
    for flow in &mut flows {
        flow.share *= factor;
    }
    Movement {
        moved,
        minimum,
        flows,
        exact,
        flows_exact: false,
    }
}

impl Movement {
    fn exactly(flows: impl IntoIterator<Item = (usize, usize, f64)>, minimum: f64) -> Self {
        let flows = gather(flows);
        let moved = total(&flows);
        Self {
            moved,
            // Rounding must not put the least above the whole.
            minimum: minimum.min(moved),
            flows,
            exact: true,
            flows_exact: true,
        }
    }
}

/// One of the two placements.
struct Side<'a> {
    placement: &'a Placement,
    /// 0 for the members that are not usable.
    weights: Vec<u32>,
    shares: Vec<f64>,
    /// Each member's index on the other side.
    counterparts: Vec<Option<usize>>,
}

impl<'a> Side<'a> {
    fn new(placement: &'a Placement, usable: &[bool], other: &Placement) -> Self {
        let others: HashMap<&str, usize> =
            iter::zip(other.members().iter().map(|m| m.name()), 0..).collect();
        let members = placement.members().iter();
        Self {
            placement,
            weights: placement.usable_weights(usable),
            shares: placement.shares(usable).shares,
            counterparts: members.map(|m| others.get(m.name()).copied()).collect(),
        }
    }

    fn is_empty(&self) -> bool {
        self.weights.iter().all(|&weight| weight == 0)
    }

    fn weight_in(&self, other: &Self, member: usize) -> u32 {
        self.counterparts[member].map_or(0, |counterpart| other.weights[counterpart])
    }

    /// The members that weigh more here than on the other side.
    fn heavier(&self, other: &Self) -> Vec<usize> {
        (0..self.weights.len())
            .filter(|&member| self.weights[member] > self.weight_in(other, member))
            .collect()
    }

    /// The members that own less on the other side, and by how much.
    fn losses(&self, other: &Self) -> impl Iterator<Item = (usize, f64)> {
        iter::zip(&self.shares, &self.counterparts)
            .map(|(share, counterpart)| share - counterpart.map_or(0.0, |m| other.shares[m]))
            .enumerate()
            .filter(|&(_, lost)| lost > 1e-12)
    }

    fn owner(&self, key: &[u8]) -> Option<usize> {
        self.placement.first(key, |member| self.weights[member] > 0)
    }

    /// How many members one lookup weighs up.
    fn lookup_cost(&self) -> usize {
        match self.placement.algorithm() {
            Algorithm::Rendezvous => self.weights.len(),
            Algorithm::Ring { probes, .. } => probes as usize,
            _ => 1,
        }
    }
}

/// When members only join and leave, a key stays exactly if one that remains would own it in a
/// placement of them all. This is the share of the others there.
fn turnover(old: &Side<'_>, new: &Side<'_>) -> f64 {
    const STAYS: usize = 0;
    const MOVES: usize = 1;
    let fate = |member| match old.weight_in(new, member) {
        0 => MOVES,
        _ => STAYS,
    };
    let joins = |member| new.weight_in(old, member) == 0;

    if let (Table::Ring(before), Table::Ring(after)) =
        (&old.placement.0.table, &new.placement.0.table)
    {
        let present = (before.points.usable(&old.weights))
            .map(|point| Point::new(point.position(), fate(point.member())));
        let joining = (after.points.usable(&new.weights))
            .filter(|point| joins(point.member()))
            .map(|point| Point::new(point.position(), MOVES));
        let mut points: Vec<Point> = present.chain(joining).collect();
        points.sort_by_key(|point| point.position());
        return gaps::shares(&points, before.probes, 2)[MOVES];
    }
    let mut weights = [0.0; 2];
    for (member, &weight) in old.weights.iter().enumerate() {
        weights[fate(member)] += f64::from(weight);
    }
    for member in (0..new.weights.len()).filter(|&member| joins(member)) {
        weights[MOVES] += f64::from(new.weights[member]);
    }
    weights[MOVES] / (weights[STAYS] + weights[MOVES])
}

fn sample(old: &Side<'_>, new: &Side<'_>, samples: u32) -> Vec<Flow> {
    let cost = (old.lookup_cost() + new.lookup_cost()).div_ceil(128);
    let samples = (samples as usize / cost).max(1000);
    // Random bytes, because CRC and sdbm spread counted keys far from evenly.
    let mut random = fastrand::Rng::with_seed(0);
    gather((0..samples).filter_map(|_| {
        let key = random.u64(..).to_le_bytes();
        let (from, to) = (old.owner(&key)?, new.owner(&key)?);
        (old.counterparts[from] != Some(to)).then_some((from, to, 1.0 / samples as f64))
    }))
}

/// Adds up the parts of each pair's flow.
fn gather(parts: impl IntoIterator<Item = (usize, usize, f64)>) -> Vec<Flow> {
    let mut pairs = HashMap::new();
    for (from, to, share) in parts {
        *pairs.entry((from, to)).or_insert(0.0) += share;
    }
    let mut flows: Vec<Flow> = (pairs.into_iter())
        .map(|((from, to), share)| Flow { from, to, share })
        .collect();
    flows.sort_unstable_by(|a, b| {
        (b.share.total_cmp(&a.share)).then((a.from, a.to).cmp(&(b.from, b.to)))
    });
    flows
}

fn total(flows: &[Flow]) -> f64 {
    sum(flows.iter().map(|flow| flow.share))
}
