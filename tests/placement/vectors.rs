//! Placement never changes: these answers come from other implementations.

use std::collections::HashSet;

use ringway::placement::{Algorithm, Key, Member, Placement};
use serde_json::Value;

use crate::properties::COMPATIBLE;

#[test]
fn the_ring_gives_the_recorded_preference_lists() {
    let rows: Vec<&str> = include_str!("ring.tsv").lines().skip(1).collect();
    assert_eq!(rows.len(), 50);
    for row in rows {
        let [members, vnodes, probes, key, expected] = row.split('\t').collect::<Vec<_>>()[..]
        else {
            panic!("not five columns: {row}");
        };
        let members: Vec<Member> = (members.split(','))
            .map(|member| member.split_once('=').unwrap())
            .map(|(name, weight)| Member::new(name).with_weight(weight.parse().unwrap()))
            .collect();
        let algorithm = Algorithm::Ring {
            vnodes: vnodes.parse().unwrap(),
            probes: probes.parse().unwrap(),
        };
        let placement = Placement::new(algorithm, &members).unwrap();
        let names: Vec<&str> = placement
            .preference(key)
            .map(|m| members[m].name())
            .collect();
        assert_eq!(names.join(","), expected, "{row}");
    }
}

/// `RINGWAY_RECORD=1 tests/interop/run -k peers` records the file from the real programs. A row is
/// a case, its algorithm, its members, the one that is down, its keys, and each key's owner.
#[test]
fn each_compatible_mode_gives_its_peers_recorded_owners() {
    let rows = include_str!("peers.tsv").lines();
    let (keys, cases): (Vec<_>, Vec<_>) = rows.partition(|row| row.starts_with("keys "));
    let mut untested = HashSet::from(COMPATIBLE);
    for row in cases {
        let [case, algorithm, members, down, kind, owners] =
            row.split('\t').collect::<Vec<_>>()[..]
        else {
            panic!("not six columns: {row}");
        };
        let algorithm = COMPATIBLE
            .into_iter()
            .find(|a| a.name() == algorithm)
            .unwrap();
        untested.remove(&algorithm);
        let entries: Vec<Value> = serde_json::from_str(members).unwrap();
        let members: Vec<Member> = entries.iter().map(member).collect();
        let up: Vec<bool> = members.iter().map(|member| member.name() != down).collect();
        let placement = Placement::new(algorithm, &members).unwrap().over(&up);

        let label = format!("keys {kind}\t");
        let keys = keys
            .iter()
            .find_map(|row| row.strip_prefix(&label))
            .unwrap();
        let owner = |text: &str| {
            let key = text.parse().map_or(text.into(), Key::address);
            placement
                .first(key, |member| up[member])
                .unwrap()
                .to_string()
        };
        let found: Vec<String> = keys.split(' ').map(owner).collect();
        assert_eq!(found.join(" "), owners, "{case}");
    }
    assert_eq!(untested, [Algorithm::Modulo].into(), "only it has no peer");
}

/// From an entry of `upstreams`, as JSON.
fn member(entry: &Value) -> Member {
    let number = |field: &str| entry[field].as_u64().map(|number| number as u32);
    let slots = entry["slots"]
        .as_str()
        .into_iter()
        .flat_map(|list| list.split(','));
    let slots = slots.map(|range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        first.parse().unwrap()..=last.parse().unwrap()
    });
    let tokens = entry["tokens"].as_array().into_iter().flatten();
    let member = Member::new(entry["name"].as_str().unwrap())
        .with_weight(number("weight").unwrap_or(1))
        .with_slots(slots)
        .with_tokens(tokens.map(|token| token.as_i64().unwrap()));
    match number("id") {
        Some(id) => member.with_id(id),
        None => member,
    }
}

#[test]
fn modulo_is_the_remainder_of_the_hash() {
    let members = [Member::new("a").with_weight(2), Member::new("b")];
    let placement = Placement::new(Algorithm::Modulo, &members).unwrap();
    for key in (0..100).map(|number| format!("user:{number}")) {
        let hash = murmur3::murmur3_x64_128_of_slice(key.as_bytes(), 0) as u64;
        assert_eq!(placement.owner(&key), Some([0, 0, 1][(hash % 3) as usize]));
    }
}
