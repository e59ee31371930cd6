//! Envoy's `RING_HASH`: an XXH64 ring of at least 1,024 points, divided among the healthy members.

use xxhash_rust::xxh64::xxh64;

use super::{Key, Lookup, Member, point::Point, points::Points, ring::each_label};

const MIN_POINTS: f64 = 1024.0;
const MAX_POINTS: f64 = 8_388_608.0;

pub(super) struct EnvoyRing(pub(super) Points);

impl EnvoyRing {
    /// The order of these floating-point steps decides who gets a point: it is Envoy's.
    pub(super) fn new(members: &[Member], weights: &[u32]) -> Self {
        let shares = shares(weights);
        let least = shares.iter().map(|&(_, share)| share).fold(1.0, f64::min);
        let scale = ((least * MIN_POINTS).ceil() / least).min(MAX_POINTS);
        let mut points = Vec::new();
        let mut target = 0.0;
        for (index, share) in shares {
            target += scale * share;
            let count = target.ceil() as u64 - points.len() as u64;
            each_label(members[index].name(), b'_', count, |label| {
                points.push(Point::new(xxh64(label, 0), index));
            });
        }
        Self(Points::new(&points, members))
    }
}

impl Lookup for EnvoyRing {
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        self.0.first(key.with_bytes(|key| xxh64(key, 0)), usable)
    }

    fn memory(&self) -> usize {
        self.0.memory()
    }
}

/// Each member of some weight, with its fraction of the total.
pub(super) fn shares(weights: &[u32]) -> Vec<(usize, f64)> {
    let total: f64 = weights.iter().copied().map(f64::from).sum();
    (weights.iter().enumerate())
        .filter(|&(_, &weight)| weight > 0)
        .map(|(index, &weight)| (index, f64::from(weight) / total))
        .collect()
}
