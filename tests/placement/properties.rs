//! What holds for any members and any keys.

use std::cell::Cell;

use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};
use ringway::placement::{Algorithm, Member, Placement};

pub const COMPATIBLE: [Algorithm; 12] = [
    Algorithm::Nginx,
    Algorithm::Haproxy,
    Algorithm::EnvoyRing,
    Algorithm::Maglev,
    Algorithm::Rendezvous,
    Algorithm::Ketama,
    Algorithm::Slots,
    Algorithm::Tokens,
    Algorithm::Modulo,
    Algorithm::NginxIpHash,
    Algorithm::NginxModulo,
    Algorithm::HaproxyMap,
];

fn ring() -> impl Strategy<Value = Algorithm> {
    let probes = select(&[1, 2, 5, 16, 17, 40]);
    (1..40u32, probes).prop_map(|(vnodes, probes)| Algorithm::Ring { vnodes, probes })
}

/// The algorithms in which a member's place depends on that member alone.
fn consistent() -> impl Strategy<Value = Algorithm> {
    let others = select(&[
        Algorithm::Nginx,
        Algorithm::Haproxy,
        Algorithm::Rendezvous,
        Algorithm::Tokens,
    ]);
    prop_oneof![ring(), others]
}

fn weights() -> impl Strategy<Value = Vec<u32>> {
    vec(0..4u32, 1..9)
}

fn keys() -> impl Strategy<Value = Vec<Vec<u8>>> {
    vec(vec(any::<u8>(), 0..40), 60)
}

fn member(algorithm: Algorithm, number: usize, weight: u32) -> Member {
    let member = Member::new(format!("node-{number}:80")).with_weight(weight);
    let mut random = fastrand::Rng::with_seed(number as u64);
    match algorithm {
        Algorithm::Haproxy => member.with_id(number as u32 + 1),
        Algorithm::Tokens => {
            let tokens = (0..4 * weight).map(|_| random.i64(..));
            member.with_weight(weight.min(1)).with_tokens(tokens)
        }
        _ => member,
    }
}

fn members(algorithm: Algorithm, weights: &[u32]) -> Vec<Member> {
    (weights.iter().enumerate())
        .map(|(number, &weight)| member(algorithm, number, weight))
        .collect()
}

fn place(algorithm: Algorithm, members: &[Member]) -> Placement {
    Placement::new(algorithm, members).unwrap()
}

fn names<'a>(placement: &'a Placement, key: &[u8]) -> Vec<&'a str> {
    let name = |member: usize| placement.members()[member].name();
    placement.preference(key).map(name).collect()
}

/// The ring as it is specified: every probe against every point.
fn ring_by_definition<'a>(algorithm: Algorithm, members: &'a [Member], key: &[u8]) -> Vec<&'a str> {
    let Algorithm::Ring { vnodes, probes } = algorithm else {
        panic!("not a ring");
    };
    let hash = |bytes: &[u8]| murmur3::murmur3_x64_128_of_slice(bytes, 0);
    let (a, b) = (hash(key) as u64, (hash(key) >> 64) as u64);
    let distance = |member: &Member| {
        (0..vnodes * member.weight())
            .map(|j| hash(format!("{}:{j}", member.name()).as_bytes()) as u64)
            .flat_map(|point| {
                (0..u64::from(probes))
                    .map(move |i| point.wrapping_sub(a.wrapping_add(i.wrapping_mul(b))))
            })
            .min()
    };
    let mut list: Vec<_> = (members.iter())
        .filter_map(|member| Some((distance(member)?, member.name())))
        .collect();
    list.sort_unstable();
    list.into_iter().map(|(_, name)| name).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_ring_follows_its_definition(algorithm in ring(), weights in weights(), keys in keys()) {
        let members = members(algorithm, &weights);
        let placement = place(algorithm, &members);
        for key in &keys {
            prop_assert_eq!(names(&placement, key), ring_by_definition(algorithm, &members, key));
        }
    }

    #[test]
    fn order_does_not_matter(
        algorithm in prop_oneof![4 => consistent(), 1 => select(&[Algorithm::Maglev, Algorithm::Ketama])],
        weights in weights(),
        seed: u64,
        keys in keys(),
    ) {
        let mut members = members(algorithm, &weights);
        let before = place(algorithm, &members);
        fastrand::Rng::with_seed(seed).shuffle(&mut members);
        let after = place(algorithm, &members);
        for key in &keys {
            prop_assert_eq!(names(&before, key), names(&after, key));
        }
    }

    /// From weight 0 this adds a member, and to weight 0 it removes one.
    #[test]
    fn a_change_moves_keys_only_to_or_from_that_member(
        algorithm in consistent(),
        weights in weights(),
        (old, new) in (0..4u32, 0..4u32),
        keys in keys(),
    ) {
        let with = |weight| {
            let mut members = members(algorithm, &weights);
            members.insert(0, member(algorithm, 99, 1));
            members.extend((weight > 0).then(|| member(algorithm, 50, weight)));
            place(algorithm, &members)
        };
        let (before, after) = (with(old), with(new));
        for key in &keys {
            let (from, to) = (names(&before, key)[0], names(&after, key)[0]);
            let explained = (new > old && to == "node-50:80") || (new < old && from == "node-50:80");
            prop_assert!(from == to || explained, "{} to {}", from, to);
        }
    }

    #[test]
    fn skipping_members_equals_a_placement_without_them(
        algorithm in consistent(),
        weights in weights(),
        usable: [bool; 8],
        keys in keys(),
    ) {
        let all = members(algorithm, &weights);
        let rest: Vec<Member> = (0..all.len()).filter(|&m| usable[m]).map(|m| all[m].clone()).collect();
        let (whole, smaller) = (place(algorithm, &all), place(algorithm, &rest));
        for key in keys.iter().map(Vec::as_slice) {
            let skipped = whole.first(key, |m| usable[m]).map(|m| &all[m]);
            prop_assert_eq!(skipped, smaller.owner(key).map(|m| &rest[m]));
        }
    }

    #[test]
    fn every_algorithm_lists_each_weighted_member_once_and_fails_over_down_that_list(
        algorithm in prop_oneof![1 => ring(), 12 => select(&COMPATIBLE)],
        weights in weights(),
        usable: [bool; 8],
        keys in keys(),
    ) {
        let placement = place(algorithm, &members(algorithm, &weights));
        let weighted: Vec<usize> = (0..weights.len()).filter(|&m| weights[m] > 0).collect();
        for key in keys.iter().map(Vec::as_slice) {
            let mut list: Vec<usize> = placement.preference(key).collect();
            let next = list.iter().copied().find(|&m| usable[m]);
            prop_assert_eq!(placement.first(key, |m| usable[m]), next);
            list.sort_unstable();
            prop_assert_eq!(&list, &weighted);
        }
    }
}

#[test]
fn rebuilding_over_the_healthy_equals_a_placement_of_them() {
    for algorithm in [
        Algorithm::EnvoyRing,
        Algorithm::Maglev,
        Algorithm::HaproxyMap,
    ] {
        let all = members(algorithm, &[1, 2, 1, 3]);
        let (whole, smaller) = (place(algorithm, &all), place(algorithm, &all[1..]));
        let rebuilt = whole.over(&[false, true, true, true]);
        let (recovered, all_down) = (rebuilt.over(&[true; 4]), rebuilt.over(&[false; 4]));
        for key in (0..100u32).map(u32::to_le_bytes) {
            assert_eq!(rebuilt.owner(&key), smaller.owner(&key).map(|m| m + 1));
            assert_eq!(recovered.owner(&key), whole.owner(&key));
            assert_eq!(all_down.owner(&key), whole.owner(&key));
        }
        assert_eq!(rebuilt.preference("key").last(), Some(0));
    }
}

#[test]
fn no_weight_means_no_owner() {
    for algorithm in COMPATIBLE.into_iter().chain([Algorithm::default()]) {
        for weights in [&[][..], &[0, 0]] {
            assert_eq!(
                place(algorithm, &members(algorithm, weights)).owner("key"),
                None
            );
        }
    }
}

#[test]
fn a_member_too_light_for_a_point_is_still_the_last_resort() {
    let placement = place(Algorithm::Ketama, &members(Algorithm::Ketama, &[1, 1000]));
    assert_eq!(placement.preference("key").collect::<Vec<_>>(), [1, 0]);
}

#[test]
fn with_nobody_usable_the_table_is_not_walked() {
    for algorithm in COMPATIBLE.into_iter().chain([Algorithm::default()]) {
        let placement = place(algorithm, &members(algorithm, &[1; 20]));
        let asked = Cell::new(0);
        let refuse = |_| {
            asked.set(asked.get() + 1);
            false
        };
        assert_eq!(placement.first("key", refuse), None);
        assert!(asked.get() <= 21, "{algorithm} asked {} times", asked.get());
    }
}
