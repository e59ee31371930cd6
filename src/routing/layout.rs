//! Which upstreams own keys.

use std::sync::Arc;

use crate::placement::{Key, Placement};

#[derive(Clone)]
pub(super) struct Layout {
    pub placement: Placement,
    pub serving: Arc<[bool]>,
}

impl Layout {
    #[inline]
    pub fn first(&self, key: Key<'_>, usable: impl Fn(usize) -> bool) -> Option<usize> {
        self.placement
            .first(key, |index| self.serving[index] && usable(index))
    }

    pub fn is_like(&self, other: &Self) -> bool {
        self.serving == other.serving
            && self.placement.algorithm() == other.placement.algorithm()
            && self.placement.members() == other.placement.members()
    }
}
