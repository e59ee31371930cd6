use std::cell::Cell;
use std::time::Instant;

use super::{pool, settings, up};
use crate::routing::key::RequestKey;
use crate::routing::{Affinity, Balancer, Health};
use crate::telemetry::stats::KeyKind;

fn keyed(key: u64) -> Affinity<'static> {
    Affinity {
        kind: KeyKind::Header,
        key: Some(RequestKey::Bytes(key.to_be_bytes().to_vec().into())),
        ..Affinity::NONE
    }
}

#[test]
fn retries_walk_the_healthy_upstreams_as_locate_lists_them() {
    let (now, mut entries) = (Instant::now(), up(&["a", "b", "c", "d"]));
    entries[2].2 = Health::Down;
    let pool = pool(&settings(""), &entries, None, now);
    for affinity in (0..100).map(keyed) {
        let mut tried = Vec::new();
        while let Some(choice) = Balancer(&pool).choose(&affinity, &tried, &Cell::new(0), now) {
            tried.push(choice.upstream);
        }
        assert_eq!(
            tried,
            Balancer(&pool).locate(affinity.key.as_ref().unwrap().key(), 9, now)
        );
        assert_eq!(
            Balancer(&pool).replicas(&affinity, tried[0], 9, now),
            tried[1..]
        );
        tried.sort();
        assert_eq!(tried, [0, 1, 3]);
    }
}

#[test]
fn a_session_holds_until_its_upstream_is_down_or_tried() {
    let (now, mut entries) = (Instant::now(), up(&["a", "b", "c"]));
    entries[2].2 = Health::Down;
    let pool = pool(&settings(""), &entries, None, now);
    for key in 0..50 {
        let choose = |preferred, tried: &[usize]| {
            let choice = Balancer(&pool).choose(
                &Affinity {
                    preferred,
                    ..keyed(key)
                },
                tried,
                &Cell::new(0),
                now,
            );
            choice.unwrap().upstream
        };
        assert_eq!([choose(Some(1), &[]), choose(Some(1), &[1])], [1, 0]);
        assert_eq!(choose(Some(2), &[]), choose(None, &[]));
    }
}

#[test]
fn the_load_bound_holds_by_weight_and_counts_every_request() {
    let (now, mut entries) = (Instant::now(), up(&["a", "b", "c"]));
    entries[2].1 = 2;
    let pool = pool(&settings("load_bound = 1.25"), &entries, None, now);
    let (mut rng, mut held) = (fastrand::Rng::with_seed(1), Vec::new());
    for _ in 0..2000 {
        let choice = Balancer(&pool).choose(&keyed(rng.u64(..2)), &[], &Cell::new(0), now);
        let chosen = choice.unwrap().upstream;
        held.push(chosen);
        let count = held.iter().filter(|&&index| index == chosen).count() as u32;
        let fair = f64::from(entries[chosen].1) * held.len() as f64 / 4.0;
        assert!(f64::from(count) <= (1.25 * fair).ceil().max(8.0));
        let counted = (pool.upstreams[chosen].load.get(), pool.load.get());
        assert_eq!(counted, (count, held.len() as u32));
        if rng.u8(..10) < 9 {
            let ended = held.swap_remove(rng.usize(..held.len()));
            pool.upstreams[ended].load.remove();
            pool.load.remove();
        }
    }
}
