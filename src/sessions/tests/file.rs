use std::io::Cursor;

use super::*;
use crate::sessions::clock::START;
use crate::sessions::file::format::{self, Error, Moment};

/// Written by the first release to have a file: the keys `once` on `a` and `again` on `b`, in the
/// pool `api`, idle for 1 and 2 seconds.
const SAMPLE: &[u8] = include_bytes!("sessions-v1.bin");
const SAVED: Duration = Duration::from_secs(1_800_000_000);

fn after(millis: u64) -> Moment {
    Moment {
        now: START,
        unix_time: SAVED + Duration::from_millis(millis),
    }
}

fn load(bytes: &[u8], at: Moment) -> (Result<u64, Error>, Arc<Entries>) {
    let tables = [entries(1000)];
    (
        format::read(Cursor::new(bytes), &tables, at),
        tables[0].clone(),
    )
}

#[test]
fn the_recorded_sample_opens_whole() {
    let (loaded, entries) = load(SAMPLE, after(500));
    assert_eq!(loaded.unwrap(), 2);
    for (key, upstream, idle) in [("once", "a", 1500), ("again", "b", 2500)] {
        let (state, usage) = entries.peek(digest(key), START).unwrap();
        assert_eq!(state.claim(), claim(&entries, upstream));
        assert_eq!(
            (usage.idle(START), usage.is_seen_again()),
            (idle, key == "again")
        );
    }
}

/// A running proxy saved this one, after the requests that `store.rs` describes.
#[test]
fn the_recorded_sample_with_two_pools_opens_whole() {
    let (sample, saved) = (include_bytes!("sessions-v1-pools.bin"), 1798147458531);
    let at = Moment {
        now: START,
        unix_time: Duration::from_millis(saved),
    };
    let tables = ["api", "my shop"].map(|pool| entries_of(pool, 10));
    assert_eq!(format::read(Cursor::new(sample), &tables, at).unwrap(), 3);
    for (table, key, upstream, rank, idle) in [
        (&tables[0], "moved", "web 1", Rank(2116561792), 1567),
        (&tables[0], "placed", "web 1", Rank(2116561790), 1511),
        (&tables[1], "issued", "é", Rank::ISSUED, 1504),
    ] {
        let (state, usage) = table.peek(digest(key), START).unwrap();
        assert_eq!(
            state.claim(),
            Claim {
                rank,
                ..claim(table, upstream)
            }
        );
        assert_eq!(
            (usage.idle(START), usage.is_seen_again()),
            (idle, key == "moved")
        );
    }
    let only_the_second = [entries_of("my shop", 10)];
    assert_eq!(
        format::read(Cursor::new(sample), &only_the_second, at).unwrap(),
        1
    );
}

#[test]
fn time_spent_stopped_counts_as_idle_but_a_clock_set_back_loses_nothing() {
    assert_eq!(load(SAMPLE, after(IDLE - 2000)).0.unwrap(), 1);
    assert_eq!(load(SAMPLE, after(IDLE)).0.unwrap(), 0);
    let set_back = Moment {
        now: START,
        unix_time: Duration::ZERO,
    };
    assert_eq!(load(SAMPLE, set_back).0.unwrap(), 2);
}

#[test]
fn what_is_written_is_read_back() {
    let (entries, mut bytes) = (entries(1000), Vec::new());
    for key in 0..500 {
        add(&entries, key, &format!("上游 {}", key % 7), START - key);
    }
    format::write(&mut bytes, std::slice::from_ref(&entries), after(0)).unwrap();
    let (loaded, copy) = load(&bytes, after(0));
    assert_eq!(loaded.unwrap(), 500);
    for key in 0..500 {
        assert_eq!(owner(&copy, key, START), owner(&entries, key, START));
        assert_eq!(copy.peek(digest(key), START).unwrap().1.idle(START), key);
    }
}

#[test]
fn any_cut_flipped_bit_or_addition_is_refused_and_loads_nothing() {
    let cuts = (0..SAMPLE.len()).map(|length| SAMPLE[..length].to_vec());
    let flips = (0..SAMPLE.len() * 8).map(|bit| {
        let mut bytes = SAMPLE.to_vec();
        bytes[bit / 8] ^= 1 << (bit % 8);
        bytes
    });
    for bytes in cuts.chain(flips).chain([[SAMPLE, b"\n"].concat()]) {
        let (loaded, entries) = load(&bytes, after(0));
        assert!(matches!(loaded, Err(Error::Damaged(_) | Error::TooNew(_))));
        assert_eq!(entries.stats().sessions, 0);
    }
}

#[test]
fn a_later_version_is_told_from_damage() {
    let (loaded, _) = load(b"ringway-sessions\0\0\0\x02 and who knows what", after(0));
    assert!(matches!(loaded, Err(Error::TooNew(2))));
}
