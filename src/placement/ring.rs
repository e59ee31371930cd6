//! The default: a MurmurHash3 ring with virtual nodes, probed at several positions for each key.

use super::{
    Key, Lookup, Member,
    points::{Point, Points},
};

pub(super) struct Ring {
    pub(super) points: Points,
    pub(super) probes: u32,
    /// Each member's place in name order, which breaks ties between probes.
    ranks: Box<[u32]>,
}

impl Ring {
    pub(super) fn new(members: &[Member], vnodes: u32, probes: u32) -> Self {
        let mut points = Vec::new();
        for (index, member) in members.iter().enumerate() {
            let count = u64::from(vnodes) * u64::from(member.weight());
            each_label(member.name(), b':', count, |label| {
                points.push(Point::new(murmur(label).0, index));
            });
        }
        let mut ranks = vec![0; members.len()].into_boxed_slice();
        for (rank, member) in (0..).zip(by_name(members)) {
            ranks[member] = rank;
        }
        Self {
            points: Points::new(&points, members),
            probes,
            ranks,
        }
    }
}

impl Lookup for Ring {
    #[inline]
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        let (start, step) = key.with_bytes(murmur);
        if self.probes == 1 {
            return self.points.first(start, usable);
        }
        let mut best = None;
        let mut shortest = (u64::MAX, u32::MAX);
        for probe in 0..u64::from(self.probes) {
            let position = start.wrapping_add(probe.wrapping_mul(step));
            for point in self.points.clockwise(position) {
                let distance = point.position().wrapping_sub(position);
                let way = (distance, self.ranks[point.member()]);
                if way >= shortest {
                    break;
                }
                if usable(point.member()) {
                    (best, shortest) = (Some(point.member()), way);
                    break;
                }
            }
        }
        best
    }

    fn memory(&self) -> usize {
        self.points.memory() + size_of_val(&*self.ranks)
    }
}

/// The two halves of MurmurHash3 x64-128, seed 0.
#[inline]
pub(super) fn murmur(bytes: &[u8]) -> (u64, u64) {
    let hash = murmur3::murmur3_x64_128_of_slice(bytes, 0);
    (hash as u64, (hash >> 64) as u64)
}

/// Calls `visit` with `name`, `separator` and each number below `count`.
pub(super) fn each_label(name: &str, separator: u8, count: u64, mut visit: impl FnMut(&[u8])) {
    let mut label = [name.as_bytes(), &[separator]].concat();
    for number in 0..count {
        label.truncate(name.len() + 1);
        label.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        visit(&label);
    }
}

/// The members' indices, in bytewise order of name.
pub(super) fn by_name(members: &[Member]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..members.len()).collect();
    order.sort_unstable_by_key(|&member| members[member].name());
    order
}
