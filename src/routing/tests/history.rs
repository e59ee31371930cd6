use std::time::{Duration, Instant};

use super::{Entry, pool, settings, up};
use crate::config;
use crate::placement::{Algorithm, Key};
use crate::routing::Balancer;
use crate::routing::{Health, Pool};

const KEYS: u32 = 100;

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

fn with(algorithm: Algorithm, text: &str) -> config::Pool {
    config::Pool {
        algorithm,
        ..settings(text)
    }
}

fn owners(pool: &Pool, now: Instant) -> Vec<String> {
    let owner = |key: u32| Balancer(pool).locate(Key::from(&key.to_be_bytes()), 1, now)[0];
    let name = |index: usize| pool.upstreams[index].member.name().into();
    (0..KEYS).map(owner).map(name).collect()
}

/// Adds, removes, reweights, fails or revives an upstream other than the first.
fn mutate(entries: &mut Vec<Entry>, rng: &mut fastrand::Rng) {
    let name = rng.choice(["b", "c", "d", "e"]).unwrap();
    let Some(index) = entries.iter().position(|entry| entry.0 == name) else {
        let health = rng.choice([Health::Up, Health::Starting]).unwrap();
        return entries.push((name, 1, health));
    };
    match (rng.u8(..4), &mut entries[index]) {
        (0, _) => drop(entries.remove(index)),
        (1, (_, weight, Health::Up)) => *weight = 3 - *weight,
        (_, (.., health @ Health::Up)) => *health = Health::Down,
        (_, (.., health)) => *health = Health::Up,
    }
}

#[test]
fn each_key_moves_once_and_evenly_through_any_reloads() {
    let (a, b) = (("a", 1, Health::Up), ("b", 1, Health::Up));
    let c = |weight, health| ("c", weight, health);
    let stories: [&[&[Entry]]; 5] = [
        &[&[a, b], &[a, b, c(1, Health::Up)]],
        &[
            &[a, b],
            &[a, b, c(1, Health::Starting)],
            &[a, b, c(1, Health::Up)],
        ],
        &[&[a, b, c(1, Health::Down)], &[a, b, c(1, Health::Up)]],
        &[&[a, b, c(1, Health::Up)], &[a, b, c(2, Health::Up)]],
        &[&[a, b], &[b, c(1, Health::Up)]],
    ];
    for (algorithm, story) in Algorithm::ALL
        .into_iter()
        .flat_map(|a| stories.map(|s| (a, s)))
    {
        let what = format!("{algorithm:?} {story:?}");
        let (mut config, mut now) = (with(algorithm, "ramp = '4s'"), Instant::now());
        let mut current = pool(&config, story[0], None, now);
        let last = story[story.len() - 1];
        let before = owners(&current, now);
        let after = owners(&pool(&config, last, None, now), now);
        for entries in &story[1..] {
            now += seconds(60);
            current = pool(&config, entries, Some(&current), now);
        }
        let stays = |key: usize| last.iter().any(|entry| entry.0 == before[key]);
        let moving: Vec<_> = (0..KEYS as usize)
            .filter(|&key| before[key] != after[key] && stays(key))
            .collect();
        let mut seen = before.clone();
        for second in 0..=4 {
            let owners = owners(&current, now + seconds(second));
            for (key, owner) in owners.iter().enumerate() {
                assert!([&seen[key], &after[key]].contains(&owner), "{what}");
            }
            let moved = moving.iter().filter(|&&key| owners[key] == after[key]);
            let (moved, due) = (moved.count(), moving.len() * second as usize / 4);
            // Four standard deviations, and none at either end.
            let slack = 2 * moving.len().isqrt() * usize::from(second % 4 != 0);
            assert!(moved.abs_diff(due) <= slack, "{moved} for {due}: {what}");
            seen = owners;
            if second == 2 {
                config.ramp = Some(seconds(3600));
                current = pool(&config, last, Some(&current), now + seconds(second));
            }
        }
        assert_eq!(seen, after, "{what}");
    }
}

#[test]
fn a_ramp_that_is_cut_short_still_hands_off() {
    let (mut config, start) = (settings("ramp = '1h'\nhandoff = '10s'"), Instant::now());
    let alone = pool(&config, &up(&["a"]), None, start);
    let ramping = pool(&config, &up(&["a", "b"]), Some(&alone), start);
    config.ramp = None;
    let now = start + seconds(11);
    let cut = pool(&config, &up(&["a", "b"]), Some(&ramping), now);
    let moved: Vec<_> = (0..KEYS)
        .zip(owners(&ramping, now).into_iter().zip(owners(&cut, now)))
        .filter_map(|(key, (old, new))| (old != new).then(|| key.to_be_bytes()))
        .collect();
    assert!(moved.len() > 30);
    for key in &moved {
        let previous = |later| {
            cut.history
                .previous(Key::from(key), "b", now + seconds(later))
        };
        assert_eq!(previous(9).map(|previous| previous.address), Some("a:80"));
        assert!(previous(10).is_none());
    }
}

/// Changes come on whole seconds, so a key moves at most once between two looks.
#[test]
fn handoff_names_whoever_really_had_the_key() {
    const HANDOFF: u32 = 8;
    let mut named = 0;
    for (seed, algorithm) in (0..30).zip(Algorithm::ALL.into_iter().cycle()) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let config = with(algorithm, "ramp = '6s'\nhandoff = '8s'");
        let (mut entries, start) = (up(&["a", "b", "c"]), Instant::now());
        let mut current = pool(&config, &entries, None, start);
        let mut seen = owners(&current, start);
        // For each key, the owners that it has left, and when.
        let mut left = vec![Vec::new(); KEYS as usize];
        let mut look = |pool: &Pool, second: u32| {
            let now = start + seconds(second);
            for (key, owner) in owners(pool, now).into_iter().enumerate() {
                if owner != seen[key] {
                    left[key].push((std::mem::replace(&mut seen[key], owner.clone()), second));
                }
                let expected = (left[key].iter().rev())
                    .find(|(name, at)| *name != owner && second - at < HANDOFF)
                    .map(|(name, _)| &name[..]);
                let bytes = (key as u32).to_be_bytes();
                let previous = pool.history.previous(Key::from(&bytes), &owner, now);
                let previous = previous.map(|previous| previous.name);
                assert_eq!(previous, expected, "seed {seed}, key {key}, at {second}");
                named += usize::from(previous.is_some());
            }
        };
        for second in 1..=24 {
            look(&current, second);
            if second <= 16 && second % 2 == 0 {
                (0..rng.u8(..3)).for_each(|_| mutate(&mut entries, &mut rng));
                current = pool(&config, &entries, Some(&current), start + seconds(second));
                look(&current, second);
            }
        }
    }
    assert!(named > 1000);
}

#[test]
fn through_flaps_a_retry_goes_where_the_key_will_live_and_all_keys_arrive() {
    let config = settings("ramp = '6s'");
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut entries, mut now) = (up(&["a", "b", "c"]), Instant::now());
        let mut current = pool(&config, &entries, None, now);
        for _ in 0..6 {
            now += seconds(rng.u32(1..4));
            mutate(&mut entries, &mut rng);
            current = pool(&config, &entries, Some(&current), now);
        }
        let mut without_a = entries.clone();
        without_a[0].2 = Health::Down;
        let ejected = pool(&config, &without_a, Some(&current), now);
        for key in (0..KEYS).map(u32::to_be_bytes) {
            let list = Balancer(&current).locate(Key::from(&key), 2, now);
            assert!(list.iter().all(|&index| current.serving()[index]));
            if let Some(&next) = list.iter().find(|&&index| index != 0) {
                assert_eq!(
                    Balancer(&ejected).locate(Key::from(&key), 1, now),
                    [next],
                    "{seed}"
                );
            }
        }
        entries.retain(|entry| entry.2 != Health::Starting);
        let (last, end) = (
            pool(&config, &entries, Some(&current), now),
            now + seconds(6),
        );
        let fresh = pool(&config, &entries, None, end);
        assert_eq!(owners(&last, end), owners(&fresh, end), "{seed}");
    }
}
