//! `hash % n`, over a table that lists each member as often as its weight.

use super::{Key, Lookup, Member, murmur::murmur, weights::WeightedList};

pub(super) struct Modulo(pub(super) WeightedList);

impl Modulo {
    pub(super) fn new(members: &[Member]) -> Self {
        Self(WeightedList::new(members))
    }
}

impl Lookup for Modulo {
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        self.0.first(key.with_bytes(murmur).0, usable)
    }

    fn memory(&self) -> usize {
        self.0.memory()
    }
}
