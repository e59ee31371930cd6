//! libmemcached's weighted ketama: an MD5 ring, four points to a digest.

use md5::{Digest, Md5};

use super::{
    Key, Lookup, Member,
    point::{Point, widen},
    points::Points,
    ring::each_label,
};

/// On average: a member's own number follows its weight.
pub(super) const POINTS_PER_MEMBER: u16 = 160;

pub(super) struct Ketama(pub(super) Points);

impl Ketama {
    pub(super) fn new(members: &[Member]) -> Self {
        let total = members.iter().map(|m| u64::from(m.weight())).sum();
        let count = members.iter().filter(|m| m.weight() > 0).count();
        let mut points = Vec::new();
        for (index, member) in members.iter().enumerate() {
            let name = member.name();
            let label = name.strip_suffix(":11211").unwrap_or(name);
            let digests = digests(member.weight(), total, count);
            each_label(label, b'-', digests, |label| {
                points.extend(positions(label).map(|position| Point::new(position, index)));
            });
        }
        Self(Points::new(&points, members))
    }
}

impl Lookup for Ketama {
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        self.0.first(key.with_bytes(positions)[0], usable)
    }

    fn memory(&self) -> usize {
        self.0.memory()
    }
}

/// In `f32` and in this order, because libmemcached's rounding decides which points exist.
fn digests(weight: u32, total: u64, members: usize) -> u64 {
    let share = weight as f32 / total.max(1) as f32;
    (share * f32::from(POINTS_PER_MEMBER) / 4.0 * members as f32) as u64
}

fn positions(bytes: &[u8]) -> [u64; 4] {
    let digest = u128::from_le_bytes(Md5::digest(bytes).into());
    [0, 32, 64, 96].map(|shift| widen((digest >> shift) as u32))
}

#[cfg(test)]
mod tests {
    use super::digests;

    #[test]
    fn rounding_costs_a_digest_at_some_sizes() {
        for (members, expected) in [(3, 40), (24, 40), (25, 39), (47, 39), (50, 39)] {
            assert_eq!(digests(1, members as u64, members), expected);
        }
    }
}
