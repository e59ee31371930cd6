//! Rate limits: a token bucket for each key, shared by all workers without a lock.
//!
//! A bucket is kept as the time at which it will be full again (GCRA), beside a fingerprint of its
//! key, in one atomic word. Once that time has passed the word says nothing, and any key may take
//! it. No other word is ever taken, so a flood of new keys cannot reset a count. Keys that find no
//! word share an allowance instead.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::config::{RateLimit, Route};

/// The sets in each level. A key has one set in each, and a level is made when a key first finds
/// no room in those before it. With the overflow, they come to 9.6 MiB.
const LEVELS: [usize; 4] = [1 << 5, 1 << 9, 1 << 13, 1 << 17];
/// How long a limiter's clock can run.
const LIFETIME_SECS: f64 = 30.0 * 365.0 * 86_400.0;

/// One route's counts.
pub struct Limiter {
    /// Ticks for each request. A slow rate has a slow clock, which leaves more bits for the
    /// fingerprint, and it is slow rates that have many keys to tell apart.
    cost: u64,
    /// How far a bucket's time may lie ahead, and still admit a request.
    tolerance: u64,
    ticks_per_sec: f64,
    /// The low bits of a word, which hold the time.
    time_mask: u64,
    started: OnceLock<Instant>,
    /// Keyed, so that nobody can aim at another key's set.
    hasher: RandomState,
    levels: [OnceLock<Box<[Set]>>; LEVELS.len()],
    /// A time for each set of the last level, for the keys that it has no room for.
    overflow: OnceLock<Box<[AtomicU64]>>,
}

/// One cache line.
#[derive(Default)]
#[repr(align(64))]
struct Set([AtomicU64; 8]);

#[derive(Debug, PartialEq, Eq)]
pub struct Verdict {
    /// If the request is refused, how long until one would be admitted.
    pub wait: Option<Duration>,
    /// The key found no room, and was counted together with others.
    pub overflowed: bool,
}

impl Limiter {
    /// Beside `routes`. A route that takes the same requests under the same limit as one of
    /// `previous` goes on with its counts.
    pub fn for_routes<'a>(
        routes: &[Route],
        previous: impl Iterator<Item = (&'a Route, &'a Arc<Self>)>,
    ) -> Vec<Option<Arc<Self>>> {
        let identity = |route: &Route| {
            let when: Vec<_> = route.when.iter().map(ToString::to_string).collect();
            let place = (route.hosts.clone(), route.paths.clone());
            (place, route.listeners.clone(), when)
        };
        let previous: HashMap<_, _> = (previous.map(|old| (identity(old.0), old))).collect();
        let limiter = |route: &Route| {
            let limit = route.rate_limit.as_ref()?;
            Some(match previous.get(&identity(route)) {
                Some(&(old, limiter)) if old.rate_limit == route.rate_limit => limiter.clone(),
                _ => Arc::new(Self::new(limit)),
            })
        };
        routes.iter().map(limiter).collect()
    }

    fn new(limit: &RateLimit) -> Self {
        let cost = (RateLimit::MAX_RATE / limit.rate).clamp(1.0, 1024.0) as u64;
        let ticks_per_sec = limit.rate * cost as f64;
        Self {
            cost,
            tolerance: u64::from(limit.burst - 1) * cost,
            ticks_per_sec,
            time_mask: ((LIFETIME_SECS * ticks_per_sec) as u64).next_power_of_two() - 1,
            started: OnceLock::new(),
            hasher: RandomState::new(),
            levels: Default::default(),
            overflow: OnceLock::new(),
        }
    }

    /// Counts a request, unless it is refused.
    pub fn admit(&self, key: impl Hash, now: Instant) -> Verdict {
        let age = now.saturating_duration_since(*self.started.get_or_init(|| now));
        let now = (age.as_secs_f64() * self.ticks_per_sec) as u64;
        let hash = self.hasher.hash_one(key);
        loop {
            // It fails only because another worker has counted a request.
            if let Some(verdict) = self.try_admit(hash, now) {
                return verdict;
            }
        }
    }

    fn try_admit(&self, hash: u64, now: u64) -> Option<Verdict> {
        let (word, old, overflowed) = match self.find(hash, now) {
            Some((word, old)) => (word, old, false),
            None => {
                let word = self.overflow_for(hash);
                (word, word.load(Relaxed), true)
            }
        };
        // A key that has been counted in the overflow takes that count along.
        let inherited = (self.overflow.get()).map_or(0, |_| self.overflow_for(hash).load(Relaxed));
        let is_own = (old ^ hash) & !self.time_mask == 0;
        let full_at = (if is_own { old } else { inherited } & self.time_mask).max(now);
        let wait = match (full_at - now).saturating_sub(self.tolerance) {
            0 => {
                let new = hash & !self.time_mask | (full_at + self.cost) & self.time_mask;
                word.compare_exchange(old, new, Relaxed, Relaxed).ok()?;
                None
            }
            ticks => Some(Duration::from_secs_f64(ticks as f64 / self.ticks_per_sec)),
        };
        Some(Verdict { wait, overflowed })
    }

    /// The key's own word, or else the first that is free, with what it holds.
    fn find(&self, hash: u64, now: u64) -> Option<(&AtomicU64, u64)> {
        let mut free = None;
        for (level, size) in self.levels.iter().zip(LEVELS) {
            if free.is_some() && level.get().is_none() {
                break;
            }
            let sets = level.get_or_init(|| (0..size).map(|_| Set::default()).collect());
            for word in &sets[hash as usize % size].0 {
                let held = word.load(Relaxed);
                if (held ^ hash) & !self.time_mask == 0 {
                    return Some((word, held));
                }
                if free.is_none() && held & self.time_mask <= now {
                    free = Some((word, held));
                }
            }
        }
        free
    }

    fn overflow_for(&self, hash: u64) -> &AtomicU64 {
        let [.., size] = LEVELS;
        let words = (self.overflow).get_or_init(|| (0..size).map(|_| AtomicU64::new(0)).collect());
        &words[hash as usize % size]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limiter(rate: f64, burst: u32) -> Limiter {
        let by = Vec::new();
        Limiter::new(&RateLimit { by, rate, burst })
    }

    /// How many requests are admitted in a row.
    fn drain(limiter: &Limiter, key: u32, now: Instant) -> usize {
        let verdicts = std::iter::repeat_with(|| limiter.admit(key, now));
        verdicts
            .take_while(|verdict| verdict.wait.is_none())
            .count()
    }

    #[test]
    fn a_burst_comes_back_at_the_rate_and_no_further() {
        for rate in [1.0 / 86_400.0, 0.3, 100.0, 300_000.0, RateLimit::MAX_RATE] {
            let (limiter, start) = (limiter(rate, 50), Instant::now());
            let after = |requests: f64| start + Duration::from_secs_f64(requests / rate);
            assert_eq!(drain(&limiter, 1, start), 50, "{rate}");
            let wait = limiter.admit(1u32, start).wait.unwrap();
            assert!((wait.as_secs_f64() * rate - 1.0).abs() < 0.01, "{rate}");
            assert_eq!(drain(&limiter, 1, after(0.9)), 0, "{rate}");
            assert_eq!(drain(&limiter, 1, after(20.5)), 20, "{rate}");
            assert_eq!(drain(&limiter, 1, after(1000.0)), 50, "{rate}");
            let years_on = start + Duration::from_hours(20 * 365 * 24);
            assert_eq!(drain(&limiter, 1, years_on), 50, "{rate}");
        }
    }

    #[test]
    fn workers_that_race_share_one_allowance_exactly() {
        let (limiter, now) = (limiter(1e-3, 20), Instant::now());
        let work = || {
            (0..2000)
                .map(|key| drain(&limiter, key, now))
                .sum::<usize>()
        };
        let admitted: usize = std::thread::scope(|scope| {
            let workers = [(); 4].map(|()| scope.spawn(work));
            workers.map(|worker| worker.join().unwrap()).iter().sum()
        });
        assert_eq!(admitted, 2000 * 20);
    }

    #[test]
    fn keys_that_come_and_go_reuse_the_first_level() {
        let (limiter, start) = (limiter(1.0, 1), Instant::now());
        for key in 0..10_000 {
            let now = start + Duration::from_millis(200) * key;
            assert_eq!(limiter.admit(key, now).wait, None);
        }
        assert!(limiter.levels[1].get().is_none());
    }

    #[test]
    fn a_flood_of_keys_resets_no_count() {
        let (limiter, start) = (limiter(1.0 / 3600.0, 1), Instant::now());
        let is_admitted = |key: u32, now| limiter.admit(key, now).wait.is_none();
        let first = (0..100_000).filter(|&key| is_admitted(key, start)).count();
        assert!(first >= 99_999, "{first}");

        let later = start + Duration::from_mins(30);
        let flood: Vec<_> = (100_000..1_100_000u32)
            .map(|key| (key, limiter.admit(key, later)))
            .collect();
        assert!((0..100_000).all(|key| !is_admitted(key, later)));

        // By now the first keys have left room for those that had none.
        let later = start + Duration::from_mins(61);
        let mut overflowed = (flood.iter())
            .filter(|(_, verdict)| verdict.overflowed && verdict.wait.is_none())
            .peekable();
        assert!(overflowed.peek().is_some());
        assert!(overflowed.all(|&(key, _)| !is_admitted(key, later)));
    }
}
