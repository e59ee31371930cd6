//! Placement never changes: these answers come from other implementations.

use ringway::placement::{Algorithm, Member, Placement};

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
