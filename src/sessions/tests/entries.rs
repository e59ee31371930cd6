use std::collections::BTreeMap;
use std::sync::Barrier;

use super::*;

fn known(entries: &Entries, keys: std::ops::Range<u64>, now: Millis) -> Vec<u64> {
    keys.filter(|key| owner(entries, key, now).is_some())
        .collect()
}

#[test]
fn a_session_lasts_for_idle_after_its_last_use() {
    let entries = entries(10);
    assert!(add(&entries, 1, "a", 0) && !add(&entries, 1, "b", 0));
    assert!(visit(&entries, 1, IDLE - 1) && visit(&entries, 1, 2 * IDLE - 2));
    // It is gone at once, before any sweep, and can be placed afresh.
    assert!(!visit(&entries, 1, 3 * IDLE - 2));
    assert!(add(&entries, 1, "b", 3 * IDLE));
    assert_eq!(entries.names.counts(), [("b".into(), 1)]);
    entries.sweep(4 * IDLE);
    assert_eq!((entries.stats().sessions, entries.stats().expired), (0, 2));
}

#[test]
fn an_open_request_is_use_until_the_last_one_closes() {
    let entries = entries(1);
    add(&entries, 1, "a", 0);
    entries.open(digest(1), 0, true);
    entries.open(digest(1), 0, true);
    entries.close(digest(1), 1);
    add(&entries, 2, "a", 9 * IDLE);
    visit(&entries, 2, 9 * IDLE);
    entries.sweep(9 * IDLE);
    assert_eq!(known(&entries, 1..3, 9 * IDLE), [1]);
    entries.close(digest(1), 10 * IDLE);
    assert_eq!(known(&entries, 1..2, 11 * IDLE - 1), [1]);
    assert!(known(&entries, 1..2, 11 * IDLE).is_empty());
}

#[test]
fn keys_seen_once_go_first_and_then_the_longest_idle() {
    let entries = entries(4);
    for key in 0..6 {
        add(&entries, key, "a", key);
    }
    for (key, now) in [(1, 10), (0, 11)] {
        visit(&entries, key, now);
    }
    assert!(entries.is_crowded());
    entries.sweep(20);
    assert_eq!(known(&entries, 0..9, 20), [0, 1, 4, 5]);

    add(&entries, 6, "a", 21);
    for key in [4, 5, 6] {
        visit(&entries, key, 22);
    }
    entries.sweep(30);
    assert_eq!(known(&entries, 0..9, 30), [0, 4, 5, 6]);
    assert_eq!((entries.stats().evicted, entries.is_crowded()), (3, false));
}

#[test]
fn a_flood_evicts_no_session_even_from_a_full_table_and_memory_stays_bounded() {
    let entries = entries(200);
    for key in 0..200 {
        add(&entries, key, "a", 0);
        visit(&entries, key, 0);
    }
    let guess = State::unsaved(Claim {
        rank: Rank(0),
        ..claim(&entries, "a")
    });
    let make_up = |&key: &u64| entries.insert(digest(key), guess, Usage::new(key, false), key);
    let taken = (1000..6999).filter(make_up).count();
    assert_eq!((taken, entries.stats().refused), (4096, 5999 - 4096));
    assert!(
        add(&entries, 6999, "a", 6999),
        "an issued id still has room"
    );
    entries.sweep(7000);
    assert_eq!(known(&entries, 0..200, 7000).len(), 200);
    assert_eq!(known(&entries, 1000..7000, 7000), [5095, 6999]);
}

#[test]
fn a_move_needs_the_claim_that_it_started_from() {
    let entries = entries(10);
    let [a, b, c] = ["a", "b", "c"].map(|name| claim(&entries, name));
    add(&entries, 1, "a", 0);
    assert!(entries.replace(digest(1), a, State::unsaved(b)));
    assert!(!entries.replace(digest(1), a, State::unsaved(c)));
    entries.confirm(digest(1), a);
    assert!(!entries.peek(digest(1), 0).unwrap().0.is_saved());
    assert_eq!(entries.names.counts(), [("b".into(), 1)]);
}

#[test]
fn it_agrees_with_a_plain_map_on_seeded_histories() {
    for seed in 0..20 {
        let (mut dice, entries) = (fastrand::Rng::with_seed(seed), entries(100));
        let (mut model, mut now) = (BTreeMap::<u8, (&str, Millis)>::new(), 0);
        for _ in 0..500 {
            now += dice.u64(..IDLE / 20);
            model.retain(|_, (_, used)| now - *used < IDLE);
            let (key, name) = (dice.u8(..20), ["a", "b", "c"][dice.usize(..3)]);
            let held = model.get_mut(&key);
            match dice.u8(..5) {
                0 | 1 => {
                    assert_eq!(add(&entries, key, name, now), held.is_none());
                    model.entry(key).or_insert((name, now));
                }
                2 => assert_eq!(
                    visit(&entries, key, now),
                    held.map(|held| held.1 = now).is_some()
                ),
                3 if let Some(held) = held => {
                    let new = State::saved(claim(&entries, name));
                    assert!(entries.replace(digest(key), claim(&entries, held.0), new));
                    held.0 = name;
                }
                3 => {}
                _ => {
                    entries.remove(digest(key));
                    model.remove(&key);
                    entries.sweep(now);
                    for name in ["a", "b", "c"] {
                        let count = model.values().filter(|held| held.0 == name).count();
                        assert_eq!(
                            entries.names.sessions(claim(&entries, name).upstream),
                            count as u64
                        );
                    }
                }
            }
            assert_eq!(
                owner(&entries, key, now).as_deref(),
                model.get(&key).map(|held| held.0)
            );
        }
    }
}

#[test]
fn counts_stay_exact_when_threads_race() {
    let (entries, start) = (entries(20), Barrier::new(4));
    let claims = ["a", "b"].map(|name| claim(&entries, name));
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (entries, start, mut dice) = (&entries, &start, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                start.wait();
                for now in 0..5000 {
                    let (key, side) = (dice.u8(..40), dice.usize(..2));
                    add(entries, key, "a", now);
                    entries.replace(digest(key), claims[side], State::saved(claims[1 - side]));
                    entries.remove(digest(dice.u8(..200)));
                    if now % 100 == 0 {
                        entries.sweep(now);
                    }
                }
            });
        }
    });
    let mut found = [0, 0];
    entries.for_each(5000, |_, state, _| {
        found[usize::from(state.claim() == claims[1])] += 1
    });
    assert_eq!(
        claims.map(|claim| entries.names.sessions(claim.upstream)),
        found
    );
    assert_eq!(entries.stats().sessions, found[0] + found[1]);
}
