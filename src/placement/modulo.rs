//! `hash % n`, over a table that lists each member as often as its weight.

use super::{Key, Lookup, Member, murmur::murmur};

/// Where each member's run of entries ends. The table itself is never written out.
pub(super) struct Modulo(Box<[u64]>);

impl Modulo {
    pub(super) fn new(members: &[Member]) -> Self {
        let ends = members.iter().scan(0, |end, member| {
            *end += u64::from(member.weight());
            Some(*end)
        });
        Self(ends.collect())
    }

    pub(super) fn ends(&self) -> &[u64] {
        &self.0
    }
}

impl Lookup for Modulo {
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        let entry = key.with_bytes(murmur).0.checked_rem(*self.0.last()?)?;
        let owner = self.0.partition_point(|&end| end <= entry);
        (owner..self.0.len())
            .chain(0..owner)
            .find(|&member| usable(member))
    }

    fn memory(&self) -> usize {
        size_of_val(&*self.0)
    }
}
