//! How keys are shared out, and how many move between two placements.

use std::collections::{BTreeMap, HashMap};

use super::Placement;

const SAMPLES: u32 = 10_000;

/// Each member's fraction of all keys, by index.
#[derive(Clone, Debug)]
pub(crate) struct Shares {
    pub(crate) shares: Vec<f64>,
    /// Computed from the table, rather than estimated from sample keys.
    pub(crate) exact: bool,
}

/// What going from one placement to another does, in fractions of all keys.
#[derive(Clone, Debug)]
pub(crate) struct Movement {
    pub(crate) moved: f64,
    /// The least that had to move for the shares to change as they do.
    pub(crate) minimum: f64,
    /// Largest first.
    pub(crate) flows: Vec<Flow>,
    pub(crate) exact: bool,
}

/// Keys that go from one member of the old placement to one of the new, by index in each.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Flow {
    pub(crate) from: usize,
    pub(crate) to: usize,
    pub(crate) share: f64,
}

impl Placement {
    /// What [`first`](Self::first) gives each member while those marked in `usable` are usable.
    pub(crate) fn shares(&self, usable: &[bool]) -> Shares {
        let weights = self.usable_weights(usable);
        let mut shares = vec![0.0; weights.len()];
        for key in 0..SAMPLES {
            if let Some(owner) = self.first(&key.to_le_bytes(), |member| weights[member] > 0) {
                shares[owner] += 1.0 / f64::from(SAMPLES);
            }
        }
        Shares {
            shares,
            exact: false,
        }
    }
}

/// Compares two placements, matching members by name.
pub(crate) fn movement(
    before: &Placement,
    usable_before: &[bool],
    after: &Placement,
    usable_after: &[bool],
) -> Movement {
    let (old, new) = (
        before.usable_weights(usable_before),
        after.usable_weights(usable_after),
    );
    let mut flows = BTreeMap::new();
    let mut net = HashMap::new();
    for key in (0..SAMPLES).map(u32::to_le_bytes) {
        if let Some(from) = before.first(&key, |member| old[member] > 0)
            && let Some(to) = after.first(&key, |member| new[member] > 0)
            && before.members()[from].name() != after.members()[to].name()
        {
            let share = 1.0 / f64::from(SAMPLES);
            *flows.entry((from, to)).or_insert(0.0) += share;
            *net.entry(before.members()[from].name()).or_insert(0.0) -= share;
            *net.entry(after.members()[to].name()).or_insert(0.0) += share;
        }
    }
    let mut flows: Vec<Flow> = (flows.into_iter())
        .map(|((from, to), share)| Flow { from, to, share })
        .collect();
    flows.sort_by(|a, b| b.share.total_cmp(&a.share));
    Movement {
        moved: flows.iter().fold(0.0, |sum, flow| sum + flow.share),
        minimum: net.values().fold(0.0, |sum, net: &f64| sum + net.max(0.0)),
        flows,
        exact: false,
    }
}
