//! Maglev as Envoy builds it: members take turns to claim the entries of a table of prime size.

use xxhash_rust::xxh64::xxh64;

use super::{Key, Lookup, Member, envoy_ring::shares, weights::first_from};

pub(super) const ENTRIES: usize = 65_537;
const FREE: u32 = u32::MAX;

/// Each entry's member; empty if no member has any weight.
pub(super) struct Maglev(Box<[u32]>);

struct Claimant {
    member: u32,
    share: f64,
    threshold: f64,
    next: usize,
    skip: usize,
}

impl Maglev {
    pub(super) fn new(members: &[Member], weights: &[u32]) -> Self {
        let mut shares = shares(weights);
        if shares.is_empty() {
            return Self(Box::default());
        }
        shares.sort_unstable_by_key(|&(index, _)| members[index].name());
        let largest = shares.iter().map(|&(_, share)| share).fold(0.0, f64::max);
        let mut claimants: Vec<Claimant> = (shares.into_iter())
            .map(|(index, share)| {
                let name = members[index].name().as_bytes();
                Claimant {
                    member: index as u32,
                    share,
                    threshold: 0.0,
                    next: entry(name),
                    skip: (xxh64(name, 1) % (ENTRIES as u64 - 1)) as usize + 1,
                }
            })
            .collect();

        let mut table = vec![FREE; ENTRIES].into_boxed_slice();
        let (mut free, mut round) = (ENTRIES, 0.0);
        loop {
            round += 1.0;
            for claimant in &mut claimants {
                if round * claimant.share < claimant.threshold {
                    continue;
                }
                claimant.threshold += largest;
                while table[claimant.next] != FREE {
                    claimant.next = (claimant.next + claimant.skip) % ENTRIES;
                }
                table[claimant.next] = claimant.member;
                free -= 1;
                if free == 0 {
                    return Self(table);
                }
            }
        }
    }

    pub(super) fn entries(&self) -> &[u32] {
        &self.0
    }
}

impl Lookup for Maglev {
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        first_from(&self.0, key.with_bytes(entry), usable)
    }

    fn memory(&self) -> usize {
        size_of_val(&*self.0)
    }
}

fn entry(bytes: &[u8]) -> usize {
    (xxh64(bytes, 0) % ENTRIES as u64) as usize
}
