//! What the algorithms that take a remainder share.

use super::Member;

/// A table that lists each member, in order, as often as its weight. It is never written out.
pub(super) struct WeightedList {
    /// Where each member's run of entries ends.
    ends: Box<[u64]>,
}

impl WeightedList {
    pub(super) fn new(members: &[Member]) -> Self {
        let ends = members.iter().scan(0, |end, member| {
            *end += u64::from(member.weight());
            Some(*end)
        });
        Self {
            ends: ends.collect(),
        }
    }

    pub(super) fn ends(&self) -> &[u64] {
        &self.ends
    }

    /// The member whose entry is `hash` modulo the table's length.
    pub(super) fn at(&self, hash: u64) -> Option<usize> {
        let entry = hash.checked_rem(*self.ends.last()?)?;
        Some(self.ends.partition_point(|&end| end <= entry))
    }

    /// The first usable member from [`at`](Self::at) on, wrapping.
    pub(super) fn first(&self, hash: u64, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        let owner = self.at(hash)?;
        (owner..self.ends.len())
            .chain(0..owner)
            .find(|&member| usable(member))
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&*self.ends)
    }
}

/// The first usable member of a written-out table from `entry` on, wrapping.
#[inline]
pub(super) fn first_from(
    table: &[u32],
    entry: usize,
    usable: &impl Fn(usize) -> bool,
) -> Option<usize> {
    let (before, after) = table.split_at_checked(entry)?;
    (after.iter().chain(before))
        .map(|&member| member as usize)
        .find(|&member| usable(member))
}

/// The greatest common divisor.
pub(super) fn gcd(mut a: u64, mut b: u64) -> u64 {
    while b > 0 {
        (a, b) = (b, a % b);
    }
    a
}
