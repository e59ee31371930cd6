//! How keys are shared out, and how many move between two placements.
//!
//! Figures come from the tables wherever they can, because the noise of sample keys is as large as
//! the imbalance of a good ring.

mod gaps;
mod movement;
mod partition;
mod rebalance;
mod rehash;

use std::iter;

pub(crate) use movement::{Movement, movement, movement_sampling};
use partition::Partition;
pub(crate) use partition::moved_ranges;
pub(crate) use rebalance::rebalance;

use super::{Placement, table::Table};

/// Each member's fraction of all keys, by index.
#[derive(Clone, Debug)]
pub(crate) struct Shares {
    pub(crate) shares: Vec<f64>,
    /// Computed from the table, rather than estimated or counted over some keys.
    pub(crate) exact: bool,
}

/// How far shares are from those that the weights call for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Evenness {
    /// The largest share over its fair share.
    pub(crate) peak: f64,
    /// The coefficient of variation: the root mean square of `share / fair - 1`.
    pub(crate) cv: f64,
}

impl Shares {
    /// What [`Placement::first`] gives each member while those marked in `usable` are usable.
    pub(super) fn of(placement: &Placement, usable: &[bool]) -> Self {
        let weights = placement.usable_weights(usable);
        let shares = match (Partition::of(placement, &weights), &placement.0.table) {
            (Some(partition), _) => partition.shares(weights.len()),
            (None, Table::Ring(ring)) => {
                let points = ring.points.usable(&weights);
                gaps::shares(&points.collect::<Vec<_>>(), ring.probes, weights.len())
            }
            (None, Table::NginxRehash(table)) => {
                return Self {
                    shares: rehash::shares(table, &weights),
                    exact: false,
                };
            }
            // Rendezvous is fair by construction, and with nobody usable every share is 0.
            (None, _) => placement.fair_shares(usable),
        };
        Self {
            shares,
            exact: true,
        }
    }

    /// Over the members whose `fair` share is not 0.
    pub(crate) fn evenness(&self, fair: &[f64]) -> Evenness {
        let ratios: Vec<f64> = iter::zip(&self.shares, fair)
            .filter(|&(_, &fair)| fair > 0.0)
            .map(|(share, fair)| share / fair)
            .collect();
        let squares = sum(ratios.iter().map(|ratio| (ratio - 1.0).powi(2)));
        Evenness {
            peak: ratios.iter().copied().fold(0.0, f64::max),
            cv: (squares / ratios.len().max(1) as f64).sqrt(),
        }
    }
}

/// Unlike `Iterator::sum`, gives 0 rather than -0 for nothing, which would be printed.
fn sum(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(0.0, |sum, value| sum + value)
}

#[cfg(test)]
mod tests;
