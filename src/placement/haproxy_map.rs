//! HAProxy's `hash-type map-based`: a remainder, in a table that interleaves the healthy members.

use std::collections::BTreeSet;

use super::{
    Key, Lookup, haproxy,
    weights::{first_from, gcd},
};

/// Each entry's member; empty if no member has any weight.
pub(super) struct HaproxyMap(pub(super) Box<[u32]>);

impl HaproxyMap {
    /// A member of weight `w` earns a credit `w` times, evenly spaced, as the table is filled. Each
    /// entry costs one, and goes to the first of the members that have most.
    pub(super) fn new(weights: &[u32]) -> Self {
        // The table for a multiple of these weights is this one, repeated.
        let unit = weights.iter().fold(0, |unit, &w| gcd(unit, w.into()));
        let weights = (0..).zip(weights).filter(|&(_, &weight)| weight > 0);
        let weights: Vec<(u32, u64)> = weights.map(|(m, &w)| (m, u64::from(w) / unit)).collect();
        let length: u64 = weights.iter().map(|&(_, weight)| weight).sum();

        let mut credits: Vec<(u64, usize)> = Vec::new();
        for (rank, &(_, weight)) in weights.iter().enumerate() {
            credits.extend((1..=weight).map(|nth| ((nth * length).div_ceil(weight), rank)));
        }
        credits.sort_unstable();
        let mut credits = credits.into_iter().peekable();

        let mut debts = vec![0i32; weights.len()];
        let mut by_debt: BTreeSet<(i32, usize)> = (0..debts.len()).map(|rank| (0, rank)).collect();
        let mut charge = |by_debt: &mut BTreeSet<_>, rank: usize, amount| {
            by_debt.remove(&(debts[rank], rank));
            debts[rank] += amount;
            by_debt.insert((debts[rank], rank));
        };
        let entries = (1..=length).filter_map(|entry| {
            while let Some((_, rank)) = credits.next_if(|&(due, _)| due <= entry) {
                charge(&mut by_debt, rank, -1);
            }
            let &(_, rank) = by_debt.first()?;
            charge(&mut by_debt, rank, 1);
            Some(weights[rank].0)
        });
        Self(entries.collect())
    }
}

impl Lookup for HaproxyMap {
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        let entry = (haproxy::hash(key) as usize).checked_rem(self.0.len())?;
        first_from(&self.0, entry, usable)
    }

    fn memory(&self) -> usize {
        size_of_val(&*self.0)
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;

    use super::*;

    /// As the manual specifies it, which takes a pass over the members for each entry.
    fn by_definition(weights: &[u32]) -> Vec<u32> {
        let length: u32 = weights.iter().sum();
        let mut held = vec![0; weights.len()];
        let take = |entry: u32| {
            let credit = |m: usize| i64::from(entry * weights[m] / length) - held[m];
            let members = (0..weights.len()).filter(|&m| weights[m] > 0);
            let member = members.min_by_key(|&m| Reverse(credit(m))).unwrap();
            held[member] += 1;
            member as u32
        };
        (1..=length).map(take).collect()
    }

    #[test]
    fn the_table_follows_its_definition() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let (count, unit) = (random.usize(1..10), random.u32(1..4));
            let weights: Vec<u32> = (0..count).map(|_| unit * random.u32(..20)).collect();
            let (table, expected) = (HaproxyMap::new(&weights).0, by_definition(&weights));
            let laps = expected.len().checked_div(table.len()).unwrap_or(0);
            assert_eq!(table.repeat(laps), expected, "{weights:?}");
        }
    }
}
