//! The release's public Rust API. Most of this is checked by compiling.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::panic::{RefUnwindSafe, UnwindSafe};

use ringway::placement::{Algorithm, Error, Key, Member, Placement};

#[test]
fn functions_keep_their_signatures() {
    let _: fn(Algorithm, &[Member]) -> Result<Placement, Error> = Placement::new;
    let _: fn(&Placement) -> &[Member] = Placement::members;
    let _: fn(&Placement) -> Algorithm = Placement::algorithm;
    let _: fn(&Placement, &[bool]) -> Placement = Placement::over;
    let _: fn(IpAddr) -> Key<'static> = Key::address;
    let _: fn(&Error) -> Option<usize> = Error::member;

    let member = (Member::new(String::from("a")).with_weight(2_u32))
        .with_id(7_u32)
        .with_slots([0..=9_u16])
        .with_tokens([-1_i64]);
    let parts: (&str, u32, Option<u32>, &[RangeInclusive<u16>], &[i64]) = (
        member.name(),
        member.weight(),
        member.id(),
        member.slots(),
        member.tokens(),
    );
    assert_eq!(parts, ("a", 2, Some(7), &[0..=9][..], &[-1][..]));
}

#[test]
fn a_key_is_text_or_bytes() {
    let members = ["a", "b", "c", "d"].map(Member::new);
    let placement = Placement::new(Algorithm::default(), &members).unwrap();
    let text = String::from("user:123");
    let keys: [Key<'_>; 4] = [
        "user:123".into(),
        b"user:123".into(),
        text.as_bytes().into(),
        (&text).into(),
    ];
    for key in keys {
        assert_eq!(placement.owner(key), Some(1));
        assert_eq!(placement.first(key, |member: usize| member != 1), Some(0));
        assert_eq!(placement.preference(key).collect::<Vec<_>>(), [1, 0, 2, 3]);
    }
}

#[test]
fn algorithms_keep_their_names() {
    use Algorithm::*;
    const RING: Algorithm = Ring {
        vnodes: 160,
        probes: 16,
    };
    const NAME: &str = RING.name();
    assert_eq!((Algorithm::default(), NAME), (RING, "ring"));
    let others = [
        Nginx, Haproxy, EnvoyRing, Maglev, Rendezvous, Ketama, Slots, Tokens, Modulo,
    ];
    assert_eq!(
        others.map(|algorithm| algorithm.to_string()).join(" "),
        "nginx haproxy envoy-ring maglev rendezvous ketama slots tokens modulo"
    );
}

const _: () = {
    const fn all<T: Clone + Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    const fn algorithm<T: Copy + Default + Display + Eq + Hash>() {}
    const fn error<T: std::error::Error + Eq>() {}
    const fn key<T: Copy>() {}
    const fn member<T: Eq + Hash>() {}

    all::<(Algorithm, Error, Key<'_>, Member, Placement)>();
    algorithm::<Algorithm>();
    error::<Error>();
    key::<Key<'_>>();
    member::<Member>();
};
