//! Members that cannot be placed are refused, with the cause and the member at fault.

use ringway::placement::{Algorithm, Member, Placement};

#[track_caller]
fn refuses(algorithm: Algorithm, members: &[Member], member: Option<usize>, cause: &str) {
    let error = Placement::new(algorithm, members).unwrap_err();
    assert_eq!(error.member(), member, "{error}");
    assert!(error.to_string().contains(cause), "{error}");
}

fn a() -> Member {
    Member::new("a")
}

fn b() -> Member {
    Member::new("b")
}

#[test]
fn ring_settings_have_limits() {
    let ring = |vnodes, probes| Algorithm::Ring { vnodes, probes };
    refuses(ring(0, 16), &[a()], None, "`vnodes` must be at least 1");
    refuses(ring(160, 0), &[a()], None, "`probes` must be 1 to 1024");
    let heavy = [a().with_weight(u32::MAX), b().with_weight(u32::MAX)];
    refuses(ring(u32::MAX, 1), &heavy, None, "above the limit");
    refuses(Algorithm::Nginx, &heavy, None, "above the limit");
}

#[test]
fn settings_of_another_algorithm_are_refused() {
    for member in [
        b().with_id(1),
        b().with_slots([0..=1]),
        b().with_tokens([1]),
    ] {
        refuses(Algorithm::Maglev, &[a(), member], Some(1), "not `maglev`");
    }
}

#[test]
fn haproxy_ids_are_distinct() {
    let haproxy = Algorithm::Haproxy;
    refuses(
        haproxy,
        &[a().with_id(7), b().with_id(7)],
        Some(1),
        "both have id 7",
    );
    refuses(
        haproxy,
        &[a().with_id(2), b()],
        Some(1),
        "upstream's position",
    );
    refuses(haproxy, &[a().with_id(0)], Some(0), "ids start at 1");
    refuses(haproxy, &[a().with_weight(257)], Some(0), "limit of 256");
}

#[test]
fn every_slot_has_exactly_one_owner() {
    let split = |end, start| [a().with_slots([0..=end]), b().with_slots([start..=16_383])];
    let slots = Algorithm::Slots;
    refuses(
        slots,
        &split(99, 103),
        None,
        "no upstream owns slots 100-102",
    );
    refuses(
        slots,
        &split(99, 98),
        Some(1),
        "slots 98-99 of `b` overlap those of `a`",
    );
    refuses(slots, &split(16_384, 0), Some(0), "within 0-16383");
    refuses(
        slots,
        &[a().with_slots([0..=16_383, 5..=5])],
        Some(0),
        "slots 5 twice",
    );
}

#[test]
fn tokens_are_listed_and_distinct() {
    let (tokens, first) = (Algorithm::Tokens, || a().with_tokens([-5]));
    refuses(tokens, &[first(), b()], Some(1), "`b` lists no `tokens`");
    refuses(
        tokens,
        &[first(), b().with_tokens([-5])],
        Some(1),
        "both list token -5",
    );
    refuses(
        tokens,
        &[first().with_weight(2)],
        Some(0),
        "weight must be 0 or 1",
    );
}
