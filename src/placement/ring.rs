//! The default: a MurmurHash3 ring with virtual nodes, probed at several positions for each key.

use std::hint::select_unpredictable;

use super::{
    Key, Lookup, Member,
    index::BATCH,
    murmur::murmur,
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

    /// The member nearest to any probe, usable or not.
    #[inline]
    fn nearest(&self, mut start: u64, step: u64) -> Option<usize> {
        let (mut nearest, mut shortest) = (0, u64::MAX);
        let mut left = self.probes as usize;
        while left > 0 {
            let count = left.min(BATCH);
            let mut contenders = self.points.index.contenders(start, step, count);
            while contenders != 0 {
                let position = probe(start, step, contenders.trailing_zeros());
                contenders &= contenders - 1;
                let point = self.points.next(position)?;
                let distance = point.position().wrapping_sub(position);
                if distance == shortest {
                    // Too rare to slow this loop for: the walk settles ties.
                    return None;
                }
                nearest = select_unpredictable(distance < shortest, point.member(), nearest);
                shortest = shortest.min(distance);
            }
            start = probe(start, step, BATCH as u32);
            left -= count;
        }
        Some(nearest)
    }

    /// Walks on from each probe, no farther than the best usable point so far.
    #[inline(never)]
    fn walk(&self, start: u64, step: u64, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        let mut best = None;
        let mut shortest = (u64::MAX, u32::MAX);
        for position in (0..self.probes).map(|index| probe(start, step, index)) {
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
}

impl Lookup for Ring {
    #[inline]
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        let (start, step) = key.with_bytes(murmur);
        if self.probes == 1 {
            return self.points.first(start, usable);
        }
        self.nearest(start, step)
            .filter(|&member| usable(member))
            .or_else(|| self.walk(start, step, usable))
    }

    fn memory(&self) -> usize {
        self.points.memory() + size_of_val(&*self.ranks)
    }
}

#[inline]
fn probe(start: u64, step: u64, index: u32) -> u64 {
    start.wrapping_add(step.wrapping_mul(index.into()))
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
