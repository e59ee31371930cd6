//! Computed figures against counted keys.

use std::iter;

use super::*;
use crate::placement::{Algorithm, Member, slots::SLOTS};

const KEYS: usize = 12_000;
/// Over four standard deviations of a share counted over `KEYS` keys.
const NOISE: f64 = 0.02;
const ALL_UP: &[bool] = &[true; 1001];
const TEXTBOOK: Algorithm = Algorithm::Ring {
    vnodes: 160,
    probes: 1,
};

/// Members named by the letters of `names`; a capital weighs 3 where weights are allowed.
fn placement(algorithm: Algorithm, names: &str) -> Placement {
    let member = |letter: char| {
        let member = Member::new(letter.to_ascii_lowercase());
        let mut random = fastrand::Rng::with_seed(letter.to_ascii_lowercase().into());
        match algorithm {
            Algorithm::Tokens => member.with_tokens((0..8).map(|_| random.i64(..))),
            _ if letter.is_uppercase() => member.with_weight(3),
            _ => member,
        }
    };
    Placement::new(algorithm, &names.chars().map(member).collect::<Vec<_>>()).unwrap()
}

fn numbered(algorithm: Algorithm, count: usize) -> Placement {
    let members: Vec<_> = (0..count)
        .map(|n| Member::new(format!("127.0.0.1:{}", 9001 + n)))
        .collect();
    Placement::new(algorithm, &members).unwrap()
}

fn keys() -> impl Iterator<Item = [u8; 8]> {
    let mut random = fastrand::Rng::with_seed(7);
    iter::repeat_with(move || random.u64(..).to_le_bytes()).take(KEYS)
}

fn algorithms() -> impl Iterator<Item = Algorithm> {
    // So few points are far from even, which tells a right formula from a merely fair one.
    let lumpy = Algorithm::Ring {
        vnodes: 1,
        probes: 2,
    };
    Algorithm::ALL.into_iter().chain([TEXTBOOK, lumpy])
}

#[test]
fn shares_are_what_keys_find() {
    let usable = [true, false, true, true, true];
    for algorithm in algorithms() {
        let placement = placement(algorithm, "abCde");
        let mut counted = [0.0; 5];
        for key in keys() {
            counted[placement.first(&key, |m| usable[m]).unwrap()] += 1.0 / KEYS as f64;
        }
        let shares = placement.shares(&usable).shares;
        assert!(
            (shares.iter().sum::<f64>() - 1.0).abs() < 1e-9,
            "{algorithm:?}"
        );
        for (share, counted) in iter::zip(&shares, counted) {
            assert!((share - counted).abs() < NOISE, "{algorithm:?}: {shares:?}");
        }
        assert_eq!(placement.shares(&[false; 5]).shares, [0.0; 5]);
    }
}

#[test]
fn movement_is_what_keys_do() {
    for algorithm in algorithms() {
        let before = placement(algorithm, "abCd");
        let owners: Vec<usize> = keys().map(|key| before.owner(&key).unwrap()).collect();
        for names in ["abCde", "abcd", "zbCy", "Abcd"] {
            let after = placement(algorithm, names);
            let mut counted = [[0.0; 5]; 4];
            for (key, &from) in iter::zip(keys(), &owners) {
                let to = after.owner(&key).unwrap();
                if before.members()[from].name() != after.members()[to].name() {
                    counted[from][to] += 1.0 / KEYS as f64;
                }
            }
            let found = movement(&before, ALL_UP, &after, ALL_UP);
            let case = format!("{algorithm:?} to {names}: {found:?}");
            let moved: f64 = counted.as_flattened().iter().sum();
            assert!((found.moved - moved).abs() < NOISE, "{moved} in {case}");
            assert!(found.minimum <= found.moved, "{case}");
            for flow in &found.flows {
                assert!(
                    (flow.share - counted[flow.from][flow.to]).abs() < NOISE,
                    "{case}"
                );
            }
        }
    }
}

#[test]
fn nothing_moves_without_a_change_or_without_an_owner() {
    for algorithm in algorithms() {
        let placement = placement(algorithm, "abC");
        for usable in [ALL_UP, &[]] {
            let found = movement(&placement, ALL_UP, &placement, usable);
            assert!(found.exact && found.flows.is_empty(), "{algorithm:?}");
            assert_eq!((found.moved.to_string(), found.minimum), ("0".into(), 0.0));
        }
    }
}

#[test]
fn the_default_ring_is_even_and_moves_nothing_needlessly() {
    for count in [3, 10, 100, 1000] {
        let before = numbered(Algorithm::default(), count);
        let peak = before
            .shares(ALL_UP)
            .evenness(&before.fair_shares(ALL_UP))
            .peak;
        assert!((1.0..=1.05).contains(&peak), "peak {peak} at {count}");

        let after = numbered(Algorithm::default(), count + 1);
        let found = movement(&before, ALL_UP, &after, ALL_UP);
        assert!(found.flows_exact && found.flows.iter().all(|flow| flow.to == count));
        assert!((found.moved - after.shares(ALL_UP).shares[count]).abs() < 1e-9);
        assert!((found.moved - found.minimum).abs() < 1e-9);
    }
}

#[test]
fn modulo_moves_three_quarters_for_a_fourth_member() {
    let [before, after] = [3, 4].map(|count| numbered(Algorithm::Modulo, count));
    let found = movement(&before, ALL_UP, &after, ALL_UP);
    assert!(
        found.exact && (found.moved - 0.75).abs() < 1e-9 && (found.minimum - 0.25).abs() < 1e-9
    );
}

#[test]
fn a_change_of_algorithm_is_sampled_and_says_so() {
    let [before, after] = [Algorithm::Nginx, Algorithm::default()].map(|a| numbered(a, 4));
    let found = movement(&before, ALL_UP, &after, ALL_UP);
    assert!(!found.exact && (found.moved - 0.75).abs() < NOISE && found.minimum < 0.1);
    let closer = movement_sampling(&before, ALL_UP, &after, ALL_UP, 30_000);
    assert_eq!(closer.moved, found.moved);
}

#[test]
fn a_new_token_takes_the_range_up_to_itself() {
    let member = |name, token| Member::new(name).with_tokens([token]);
    let members = [member("a", -100), member("b", 100), member("c", 500)];
    let [before, after] = [2, 3].map(|n| Placement::new(Algorithm::Tokens, &members[..n]).unwrap());
    let (_, ranges) = moved_ranges(&before, ALL_UP, &after, ALL_UP).unwrap();
    let ranges: Vec<_> = ranges
        .iter()
        .map(|r| (r.first, r.last, r.from, r.to))
        .collect();
    assert_eq!(ranges, [(101, 500, 0, 2)]);
}

#[test]
fn rebalancing_is_fair_and_moves_the_fewest_slots() {
    let before = placement(Algorithm::Slots, "abc");
    for (names, least) in [
        ("abc", 0),
        ("cba", 0),
        ("abcd", 4096),
        ("ac", 5462),
        ("abC", 4369),
    ] {
        let after = placement(Algorithm::Slots, names);
        let slots = rebalance(&before, ALL_UP, after.members()).unwrap();
        let moves = |&&(from, to): &&(usize, usize)| {
            before.members()[from].name() != after.members()[to].name()
        };
        assert_eq!(slots.iter().filter(moves).count(), least, "{names}");
        for (member, fair) in after.fair_shares(ALL_UP).into_iter().enumerate() {
            let owned = slots.iter().filter(|&&(_, to)| to == member).count();
            assert!((owned as f64 - fair * SLOTS as f64).abs() < 1.0, "{names}");
        }
    }
}

#[test]
fn nginx_s_remainders_are_estimated_even_when_nearly_all_is_down() {
    let members = [("a", 1), ("b", 38), ("c", 1)].map(|(n, w)| Member::new(n).with_weight(w));
    let usable = [true, false, true];
    for algorithm in [Algorithm::NginxIpHash, Algorithm::NginxModulo] {
        let placement = Placement::new(algorithm, &members).unwrap();
        // How a key's hashes are related depends on its length, so the lengths vary.
        let keys = keys().map(|key| [&key[..], &[0; 64][..usize::from(key[0] % 64)]].concat());
        let on_c = keys.filter(|key| placement.first(&key[..], |m| usable[m]) == Some(2));
        let (counted, found) = (on_c.count() as f64 / KEYS as f64, placement.shares(&usable));
        assert!(
            (found.shares[2] - counted).abs() < NOISE,
            "{counted}: {found:?}"
        );
        assert!(!found.exact && placement.shares(ALL_UP).exact);
        assert!(movement(&placement, &usable, &placement, &usable).exact);
    }
}
