//! The most frequent keys of a stream, in bounded memory (the Misra–Gries summary).

use std::collections::HashMap;
use std::collections::hash_map::Entry;

const BUDGET: usize = 32 << 20;
/// Roughly what an entry costs beside its key's bytes.
const OVERHEAD: usize = 80;

pub struct TopKeys {
    /// Each key's count and owner.
    counts: HashMap<String, (u64, usize)>,
    bytes: usize,
    budget: usize,
    undercount: u64,
}

impl TopKeys {
    pub fn new() -> Self {
        Self {
            counts: HashMap::new(),
            bytes: 0,
            budget: BUDGET,
            undercount: 0,
        }
    }

    pub fn add(&mut self, key: String, owner: usize) {
        match self.counts.entry(key) {
            Entry::Occupied(mut entry) => entry.get_mut().0 += 1,
            Entry::Vacant(entry) => {
                self.bytes += entry.key().len() + OVERHEAD;
                entry.insert((1, owner));
            }
        }
        if self.bytes > self.budget {
            self.undercount += 1;
            self.counts.retain(|key, (count, _)| {
                *count -= 1;
                if *count == 0 {
                    self.bytes -= key.len() + OVERHEAD;
                }
                *count > 0
            });
        }
    }

    /// The most by which any count is too low.
    pub fn undercount(&self) -> u64 {
        self.undercount
    }

    /// Up to `limit` of the keys that repeat, most frequent first, with their counts and owners.
    pub fn hottest(self, limit: usize) -> Vec<(String, u64, usize)> {
        let mut keys: Vec<_> = (self.counts.into_iter())
            .filter(|&(_, (count, _))| count > 1)
            .map(|(key, (count, owner))| (key, count, owner))
            .collect();
        keys.sort_unstable_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
        keys.truncate(limit);
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_key_outlasts_a_flood_of_others() {
        let mut top = TopKeys {
            budget: 100 * OVERHEAD,
            ..TopKeys::new()
        };
        for number in 0..10_000 {
            top.add(
                if number % 10 == 0 {
                    "hot".into()
                } else {
                    number.to_string()
                },
                3,
            );
            assert!(top.counts.len() <= 100);
        }
        let undercount = top.undercount();
        assert!(undercount > 0);
        assert_eq!(top.hottest(5), [("hot".into(), 1000 - undercount, 3)]);
    }
}
