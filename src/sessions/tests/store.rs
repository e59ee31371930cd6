//! What the first release to have a store left in a real one. Every later release must read it.

use std::time::Instant;

use super::*;
use crate::sessions::shared::instances::Others;
use crate::sessions::shared::record::{self, Change};

/// Each line is a type, a key, a field and a value. The keys `moved` and `placed` came to the pool
/// `api`, and the first then moved. In `my shop`, a request from 127.0.0.1 was issued the id `issued`.
const SAMPLE: &str = include_str!("store-v1.tsv");

fn values(kind: &str, key: &str) -> Vec<&'static str> {
    let rows = SAMPLE.lines().map(|line| Vec::from_iter(line.split('\t')));
    let rows = rows.filter(|row| row[..2] == [kind, key]);
    rows.map(|row| row[3]).collect()
}

#[test]
fn the_recorded_sessions_are_found_and_read() {
    for (pool, key, upstream, rank) in [
        ("api", "moved", "web 1", Rank(2_116_561_790)),
        ("api", "placed", "web 1", Rank(2_116_561_789)),
        ("my shop", "issued", "é", Rank::ISSUED),
    ] {
        let entries = entries_of(pool, 10);
        let value = values("string", &record::key("ringway", pool, digest(key)))[0];
        let expected = Claim {
            rank,
            ..claim(&entries, upstream)
        };
        assert_eq!(
            record::decode(&entries, value.as_bytes(), 0),
            Some(expected)
        );
        assert_eq!(record::encode(&entries, expected), value);
    }
}

/// Instances of two releases compare their ranks.
#[test]
fn a_placement_ranks_as_it_did_when_the_sample_was_recorded() {
    let recorded = Duration::from_secs(1_798_147_458);
    assert_eq!(Rank::placed(recorded), Rank(2_116_561_789));
}

#[test]
fn the_recorded_changes_are_read() {
    let changes = values("stream", &record::changes_key("ringway"));
    assert_eq!(
        Vec::from_iter(changes.into_iter().map(Change::parse)),
        [
            Change::Nothing,
            Change::Moved(digest("moved"), "api".into()),
            Change::Removed(digest("127.0.0.1"), "my shop".into()),
        ]
    );
}

#[test]
fn the_recorded_report_is_read() {
    let value = values("hash", &record::instances_key("ringway"))[0];
    // A script in the store takes the two times off.
    let report = serde_json::from_str(value.splitn(3, ' ').last().unwrap()).unwrap();
    let others = Others::new([(0, report)], Instant::now());
    assert_eq!(others.running, 1);
    for (pool, upstream, sessions) in [("api", "a", 0), ("api", "web 1", 2), ("my shop", "é", 1)] {
        assert!(others.is_listed(pool, upstream));
        assert_eq!(others.elsewhere(pool, upstream).sessions, sessions);
    }
}
