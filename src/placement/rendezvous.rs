//! Rendezvous hashing: every member scores the key, and the highest score wins.

use xxhash_rust::xxh64::Xxh64;

use super::{Key, Lookup, Member, ring::by_name};

pub(super) struct Rendezvous {
    /// In name order, which breaks ties.
    candidates: Box<[Candidate]>,
    weighted: bool,
}

struct Candidate {
    member: usize,
    weight: f64,
    /// A hasher that has read the name.
    named: Xxh64,
}

impl Rendezvous {
    pub(super) fn new(members: &[Member]) -> Self {
        let candidates: Box<[Candidate]> = (by_name(members).into_iter())
            .filter(|&member| members[member].weight() > 0)
            .map(|member| {
                let mut named = Xxh64::new(0);
                named.update(members[member].name().as_bytes());
                Candidate {
                    member,
                    weight: members[member].weight().into(),
                    named,
                }
            })
            .collect();
        let weighted = candidates.iter().any(|e| e.weight != candidates[0].weight);
        Self {
            candidates,
            weighted,
        }
    }

    fn score(&self, candidate: &Candidate, key: &[u8]) -> (f64, u64) {
        let mut hasher = candidate.named.clone();
        hasher.update(key);
        let hash = hasher.digest();
        if !self.weighted {
            return (0.0, hash);
        }
        // `abs`, not negation: the highest hashes round to 1, whose score must be +∞.
        let fraction = hash as f64 / 2f64.powi(64);
        (candidate.weight / fraction.ln().abs(), hash)
    }
}

impl Lookup for Rendezvous {
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        key.with_bytes(|key| {
            (self.candidates.iter())
                .filter(|candidate| usable(candidate.member))
                .map(|candidate| (self.score(candidate, key), candidate.member))
                .reduce(|best, next| if next.0 > best.0 { next } else { best })
                .map(|(_, member)| member)
        })
    }

    fn memory(&self) -> usize {
        size_of_val(&*self.candidates)
    }
}
