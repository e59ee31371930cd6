//! The default: a MurmurHash3 ring with virtual nodes, probed at several positions for each key.

use std::hint::select_unpredictable;

use super::{Key, Lookup, Member, index::BATCH, murmur::murmur, point::Point, points::Points};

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

    /// Lowers `best`, a distance and a member, to the point nearest to any of `count` probes.
    /// Gives up at a tie, which is too rare to slow this loop for.
    #[inline(always)]
    fn nearest(&self, start: u64, step: u64, count: usize, best: &mut (u64, usize)) -> Option<()> {
        let mut contenders = self.points.index.contenders(start, step, count);
        while contenders != 0 {
            let position = probe(start, step, contenders.trailing_zeros());
            contenders &= contenders - 1;
            let point = self.points.next(position)?;
            let distance = point.position().wrapping_sub(position);
            if distance == best.0 {
                return None;
            }
            *best = select_unpredictable(distance < best.0, (distance, point.member()), *best);
        }
        Some(())
    }
}

impl Lookup for Ring {
    /// Walks on from each probe, no farther than the best usable point so far.
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        let (start, step) = key.with_bytes(murmur);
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

    fn owner(&self, key: Key<'_>) -> Option<usize> {
        let (start, step) = key.with_bytes(murmur);
        let mut best = (u64::MAX, 0);
        match self.probes as usize {
            1 => return self.points.next(start).map(Point::member),
            // The default has its own arm so that its loops unroll.
            BATCH => self.nearest(start, step, BATCH, &mut best)?,
            probes => {
                for done in (0..probes).step_by(BATCH) {
                    let start = probe(start, step, done as u32);
                    self.nearest(start, step, BATCH.min(probes - done), &mut best)?;
                }
            }
        }
        Some(best.1)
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
