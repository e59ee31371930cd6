//! Divides a route's keys between pools, by weighted rendezvous hashing.
//!
//! Each pool draws a number from the key and its own name, and the least draw for its weight wins.
//! So raising one weight moves keys only into that pool. The arithmetic is all in integers, and
//! must never change: it decides which version of an application each user sees.

use xxhash_rust::xxh64::xxh64;

use crate::placement::Key;
use crate::value::Value;

#[derive(Clone, Debug, PartialEq)]
pub struct Split {
    /// Sorted by name. At least one has a weight.
    shares: Vec<Share>,
    /// The route's `key`, or else that of its first pool. It is read as for the default algorithm.
    pub key: Vec<Value>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Share {
    /// An index into [`Config::pools`](super::Config::pools).
    pub pool: usize,
    pub name: String,
    pub weight: u32,
    seed: u64,
}

impl Share {
    pub fn new(pool: usize, name: &str, weight: u32) -> Self {
        Self {
            pool,
            name: name.to_owned(),
            weight,
            // No placement uses such a seed, so each pool's keys still spread over its upstreams.
            seed: xxh64(format!("split:{name}").as_bytes(), 0),
        }
    }
}

impl Split {
    /// `None` if no share has a weight.
    pub fn new(mut shares: Vec<Share>, key: Vec<Value>) -> Option<Self> {
        shares.sort_by(|a, b| a.name.cmp(&b.name));
        (shares.iter().any(|share| share.weight > 0)).then_some(Self { shares, key })
    }

    pub fn shares(&self) -> &[Share] {
        &self.shares
    }

    /// Those of weight 0 too, since they keep their sessions and pins.
    pub fn pools(&self) -> impl Iterator<Item = usize> {
        self.shares.iter().map(|share| share.pool)
    }

    /// The pool of a key. For a request that has none, pass random bytes.
    pub fn choose(&self, key: Key<'_>) -> usize {
        key.with_bytes(|key| {
            let weighted = self.shares.iter().filter(|share| share.weight > 0);
            let draws = weighted.map(|share| (share, draw(xxh64(key, share.seed))));
            let least = draws.min_by(|(a, a_draw), (b, b_draw)| {
                (a_draw * u64::from(b.weight)).cmp(&(b_draw * u64::from(a.weight)))
            });
            least.expect("`new` requires a weight").0.pool
        })
    }

    /// The fraction of keys that `next` puts in another pool.
    pub fn moved(&self, next: &Self) -> f64 {
        let weight = |split: &Self, name: &str| {
            let share = split.shares.iter().find(|share| share.name == name);
            share.map_or(0.0, |share| f64::from(share.weight))
        };
        let added =
            (next.shares.iter()).filter(|new| self.shares.iter().all(|old| old.name != new.name));
        let names = self.shares.iter().chain(added).map(|share| &share.name);
        let weights: Vec<_> = names
            .map(|name| (weight(self, name), weight(next, name)))
            .collect();
        // A pool keeps a key if its draw beats each other's at the worse of their two ratios.
        let kept = |&(old, new): &(f64, f64)| {
            1.0 / weights
                .iter()
                .map(|other| (other.0 / old).max(other.1 / new))
                .sum::<f64>()
        };
        let in_both = weights.iter().filter(|(old, new)| old * new > 0.0);
        let moved = 1.0 - in_both.map(kept).sum::<f64>();
        if moved < 1e-12 { 0.0 } else { moved }
    }

    pub(super) fn renumber(&mut self, renumber: impl Fn(usize) -> usize) {
        for share in &mut self.shares {
            share.pool = renumber(share.pool);
        }
    }
}

/// The bits after the point in a draw.
const PRECISION: u32 = 24;

/// `-log2(hash / 2^64)`, which is exponentially distributed. Squaring gives one bit at a time.
fn draw(hash: u64) -> u64 {
    let zeros = (hash | 1).leading_zeros();
    // From 1 to 2, with 31 bits after the point.
    let mut mantissa = (hash | 1) << zeros >> 32;
    let mut fraction = 0;
    for _ in 0..PRECISION {
        mantissa = (mantissa * mantissa) >> 31;
        let bit = mantissa >> 32;
        (mantissa, fraction) = (mantissa >> bit, fraction << 1 | bit);
    }
    (u64::from(zeros + 1) << PRECISION) - fraction
}
