use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

use super::settings;
use crate::placement::Member;
use crate::routing::pin::{CookieName, Pin, Pins};

/// Browsers hold cookies like this one, so every later release must open it.
const VERSION_1: &str = "ringway=1.cI-emRs1ASB0aGUgc2VlZAAAAABlU_EAVDSr8SuI5sYybOqRYvSbIQ";
const ISSUED: u64 = 1_700_000_000;
const SECRET: &str = "secret = 'a secret of some length'";

fn pins(table: &str, pool: &str, names: &[&str]) -> Pins {
    let config = settings(&format!("pin = {{ {table} }}")).pin.unwrap();
    let members: Vec<_> = names.iter().copied().map(Member::new).collect();
    Pins::new(&config, pool, &members)
}

fn read(pins: &Pins, cookie: &[u8], now: u64) -> Option<Pin> {
    let cookie = HeaderValue::from_bytes(cookie).ok()?;
    pins.read(&HeaderMap::from_iter([(COOKIE, cookie)]), now)
}

#[test]
fn a_recorded_cookie_opens_and_follows_its_upstreams_name() {
    for (names, upstream) in [
        (&["a", "b"][..], Some(1)),
        (&["b"], Some(0)),
        (&["a"], None),
    ] {
        let expected = Pin {
            upstream,
            seed: *b"the seed",
            issued: ISSUED,
            is_current: true,
            unknown: None,
            name: CookieName::Plain,
        };
        let pins = pins(SECRET, "api", names).after(Some(&pins(SECRET, "api", &["b"])));
        let pin = read(&pins, VERSION_1.as_bytes(), u64::MAX);
        assert!(pin == Some(expected), "{names:?}");
    }
    let issued = pins(SECRET, "api", &["b"]).issue(
        CookieName::Plain,
        0,
        *b"the seed",
        ISSUED,
        ISSUED,
        false,
    );
    assert!(issued.unwrap().as_bytes().starts_with(VERSION_1.as_bytes()));
}

#[test]
fn no_other_spelling_pool_or_secret_opens() {
    let (ours, cookie) = (pins(SECRET, "api", &["b"]), VERSION_1.as_bytes());
    for at in 0..cookie.len() {
        assert!(read(&ours, &cookie[..at], ISSUED).is_none());
        for bit in 0..8 {
            let mut damaged = cookie.to_vec();
            damaged[at] ^= 1 << bit;
            assert!(read(&ours, &damaged, ISSUED).is_none(), "{at} {bit}");
        }
    }
    let other_secret = pins("secret = 'another of some length'", "api", &["b"]);
    for other in [pins(SECRET, "web", &["b"]), other_secret] {
        assert!(read(&other, cookie, ISSUED).is_none());
    }
}

#[test]
fn renew_waits_for_a_tenth_of_max_age() {
    for (renew, expected) in [(true, [false, true]), (false, [false, false])] {
        let pins = pins(
            &format!("{SECRET}, max_age = '60s', renew = {renew}"),
            "api",
            &["b"],
        );
        let pin = read(&pins, VERSION_1.as_bytes(), ISSUED).unwrap();
        assert_eq!([5, 6].map(|age| pins.is_due(&pin, ISSUED + age)), expected);
    }
}

#[test]
fn max_age_counts_from_the_issue_and_forgives_a_slow_clock() {
    let pins = pins(&format!("{SECRET}, max_age = '60s'"), "api", &["b"]);
    let opens = |now| read(&pins, VERSION_1.as_bytes(), now).is_some();
    assert_eq!(
        [ISSUED - 5, ISSUED + 59, ISSUED + 60].map(opens),
        [true, true, false]
    );
}
