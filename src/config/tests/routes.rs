//! What a route does to one request.

use http::{HeaderMap, HeaderName, Uri};

use super::*;
use crate::config::{Action, Route, Share, Split};
use crate::placement::{Algorithm, Member, Placement};
use crate::value::{Request, Unbuilt, prefix};

fn route(settings: &str) -> Route {
    valid(pool(&format!("[[routes]]\n{settings}")))
        .routes
        .remove(0)
}

fn with_request<T>(target: &str, decide: impl FnOnce(&Request<'_>) -> T) -> T {
    let (uri, headers): (Uri, _) = (target.parse().unwrap(), HeaderMap::new());
    decide(&Request::new(
        &uri,
        b"A.test:8080",
        &headers,
        [192, 0, 2, 1].into(),
    ))
}

fn lines(headers: &HeaderMap) -> Vec<String> {
    let line = |(name, value): (&HeaderName, &http::HeaderValue)| {
        format!("{name}: {}", value.to_str().unwrap())
    };
    let mut lines: Vec<_> = headers.iter().map(line).collect();
    lines.sort();
    lines
}

#[test]
fn a_rewrite_keeps_the_query_and_its_own_prefix() {
    let route = route(
        "path = '/app'\nstrip_path = true\nrewrite = { match = '^/old/(.*)', to = '/t/{query:t}/pub/{1}' }",
    );
    let target = |sent| with_request(sent, |request| route.target(request, 4).map(String::from));
    for (sent, expected) in [
        ("/app/old/a%20b/c?t=x", "/t/x/pub/a%20b/c?t=x"),
        ("/app/old/?t=x", "/t/x/pub/?t=x"),
        (
            "/app/old/a?t=%3Fb%3D%23%0D%0A+/",
            "/t/%3Fb%3D%23%0D%0A%20%2F/pub/a?t=%3Fb%3D%23%0D%0A+/",
        ),
        ("/app/new?t=x", "/new?t=x"),
        ("/app?t=x", "/?t=x"),
    ] {
        assert_eq!(target(sent).unwrap(), expected);
    }
    for sent in [
        "/app/old/../x?t=x",
        "/app/old/%2e%2E/x?t=x",
        "/app/old/..;/x?t=x",
        "/app/old/..%5cx?t=x",
        "/app/old/a?t=..",
        "/app/old/a?t=.",
        "/app/old/a?t=../y",
        "/app/old/a",
    ] {
        assert!(matches!(target(sent), Err(Unbuilt::Refused(_))), "{sent}");
    }
}

#[test]
fn a_redirect_goes_only_where_its_template_says() {
    for (to, target, expected) in [
        (
            "https://www.b.test{uri}",
            "/a%20b?c=d",
            "https://www.b.test/a%20b?c=d",
        ),
        ("https://www.b.test{uri}", "*", "https://www.b.test/"),
        (
            "{scheme}://{host}:1{path}",
            "/a%2Fb?c",
            "http://a.test:1/a%2Fb",
        ),
        ("https://{header:Host}/", "/", "https://A.test:8080/"),
        (
            "/login?next={uri}",
            "/a?b=c&d",
            "/login?next=%2Fa%3Fb%3Dc%26d",
        ),
        ("/u/{query:u}", "/?u=%0D%0Aa:+b", "/u/%0D%0Aa%3A%20b"),
        ("{path}/", "//evil.test", "/evil.test/"),
        ("{path}/", "/\\evil.test", "/evil.test/"),
        ("//b.test{uri}", "/a", "//b.test/a"),
    ] {
        let route = route(&format!("redirect.to = '{to}'"));
        let Action::Redirect(redirect) = &route.action else {
            panic!("{route:?}");
        };
        let location = with_request(target, |request| {
            redirect.location(request, &route.target(request, 0)?)
        });
        assert_eq!(location.unwrap(), expected);
    }
}

#[test]
fn a_value_sets_one_header_or_none() {
    let route = route(
        "[routes.request_headers]
        set = { A = { from = 'query:a' }, B = 'ip', Host = { from = 'query:a' } }
        add = { C = { from = 'ip' }, D = { from = 'query:a' } }",
    );
    let edited = |target| {
        let sent = |name: &str| (name.parse().unwrap(), "sent".parse().unwrap());
        let mut headers: HeaderMap = ["a", "c", "host"].map(sent).into_iter().collect();
        let edits = with_request(target, |request| route.request_headers.for_request(request));
        edits.unwrap().apply(&mut headers);
        lines(&headers)
    };
    assert_eq!(
        edited("/?a=+x"),
        [
            "a: x",
            "b: ip",
            "c: 192.0.2.1",
            "c: sent",
            "d: x",
            "host: x"
        ]
    );
    for target in ["/", "/?a=x%0D%0Ay:+z", "/?a=x%0A", "/?a=%00", "/?a=+"] {
        assert_eq!(
            edited(target),
            ["b: ip", "c: 192.0.2.1", "c: sent", "host: sent"],
            "{target}"
        );
    }
    assert_eq!(edited("/?a=u@x/y").last().unwrap(), "host: sent");
}

#[test]
fn a_stripped_prefix_is_put_back_once() {
    for (line, expected) in [
        ("location: /login?a=/b", "/app/login?a=/b"),
        ("location: /", "/app/"),
        ("location: /app/login", "/app/login"),
        ("location: /apple", "/app/apple"),
        ("location: login", "login"),
        (
            "location: HTTPS://A.test:443?x",
            "HTTPS://A.test:443/app/?x",
        ),
        ("location: http://inner:9/x", "/app/x"),
        ("location: //b.test/x", "//b.test/x"),
        ("location: https://a.test:8443/x", "https://a.test:8443/x"),
        ("set-cookie: a=b; path=/; Secure", "a=b; path=/app; Secure"),
        ("set-cookie: path=/; Path=/x", "path=/; Path=/app/x"),
        ("set-cookie: a=b; Path=/app", "a=b; Path=/app"),
        ("set-cookie: __Host-a=b; Path=/", "__Host-a=b; Path=/"),
    ] {
        let (name, value) = line.split_once(": ").unwrap();
        let mut headers = HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]);
        prefix::restore(&mut headers, "/app", b"a.test", b"inner:9");
        assert_eq!(headers[name], expected);
    }
}

#[test]
fn only_the_listed_paths_escape_the_redirect_to_https() {
    let text = pool("").replace(
        " }]",
        ", redirect_to_https = { port = 8443, except = '/healthz' } }]",
    );
    let redirect = valid(text).listeners.remove(0).https_redirect.unwrap();
    assert!(redirect.exempts("/healthz") && redirect.exempts("/healthz/a"));
    assert!(!redirect.exempts("/healthzz") && !redirect.exempts("/healthz/%2e%2e/admin"));
    assert_eq!(
        redirect.location(b"A.test:80", "/a?b").unwrap(),
        "https://a.test:8443/a?b"
    );
}

fn split(weights: &[u32]) -> Split {
    let names = ["canary", "stable", "third"]
        .into_iter()
        .zip(weights)
        .enumerate();
    let shares = names.map(|(pool, (name, &weight))| Share::new(pool, name, weight));
    Split::new(shares.collect(), Vec::new()).unwrap()
}

fn pools_of(split: &Split, count: usize) -> Vec<usize> {
    (0..count)
        .map(|n| split.choose((&format!("user-{n}")).into()))
        .collect()
}

/// These decide which version of an application each user sees, so they never change.
#[test]
fn a_split_gives_the_recorded_pools() {
    for (weights, recorded) in [
        (
            &[1, 1][..],
            "0001110001001111100110000011011001101011011100110101011111011010",
        ),
        (
            &[5, 95],
            "1111111111111111111111111011111111111111111101110111111111111111",
        ),
        (
            &[2, 3, 5],
            "0021122202222111222222020012011221222021222102120122022212011010",
        ),
    ] {
        let pools: String = pools_of(&split(weights), 64)
            .iter()
            .map(usize::to_string)
            .collect();
        assert_eq!(pools, recorded);
    }
}

#[test]
fn raising_a_share_moves_keys_only_into_its_pool_and_as_many_as_foretold() {
    const KEYS: usize = 20_000;
    for (before, after, raised) in [
        (&[5, 95][..], &[25, 75][..], 0),
        (&[0, 1], &[1, 1], 0),
        (&[1, 2, 3], &[1, 7, 3], 1),
        (&[1, 3], &[1, 3, 4], 2),
    ] {
        let (old, new) = (
            pools_of(&split(before), KEYS),
            pools_of(&split(after), KEYS),
        );
        let moved: Vec<_> = old
            .iter()
            .zip(&new)
            .filter(|(old, new)| old != new)
            .collect();
        assert!(moved.iter().all(|(_, new)| **new == raised), "{after:?}");
        let is_near = |count: usize, share: f64| (count as f64 / KEYS as f64 - share).abs() < 0.015;
        assert!(
            is_near(moved.len(), split(before).moved(&split(after))),
            "{after:?}"
        );
        let share = f64::from(after[raised]) / f64::from(after.iter().sum::<u32>());
        assert!(
            is_near(new.iter().filter(|pool| **pool == raised).count(), share),
            "{after:?}"
        );
    }
    assert_eq!(split(&[1, 2]).moved(&split(&[10, 20])), 0.0);
}

#[test]
fn a_pools_part_of_a_split_still_spreads_over_its_upstreams() {
    let split = split(&[10, 90]);
    let keys = (0..20_000).map(|n| format!("user-{n}"));
    let keys: Vec<_> = keys.filter(|key| split.choose(key.into()) == 0).collect();
    for algorithm in [
        Algorithm::default(),
        Algorithm::Rendezvous,
        Algorithm::Maglev,
    ] {
        let placement = Placement::new(algorithm, &["canary", "stable"].map(Member::new)).unwrap();
        let first = keys
            .iter()
            .filter(|key| placement.preference(*key).next() == Some(0));
        let share = first.count() as f64 / keys.len() as f64;
        assert!((0.45..0.55).contains(&share), "{algorithm}: {share}");
    }
}

#[test]
fn a_split_takes_the_key_of_its_first_pool() {
    let config = valid(pool(
        "upstreams = 'a:1'\nkey = 'cookie:a'\n[pools.b]\nupstreams = 'b:1'\n[[routes]]\nsplit = { b = 9, api = 1 }",
    ));
    let Action::Split(split) = &config.routes[0].action else {
        panic!("{:?}", config.routes);
    };
    assert_eq!(split.key, config.pools[0].key);
}

#[test]
fn a_rate_is_read_as_people_write_it() {
    for (text, rate, burst) in [
        ("100/s", 100.0, 100),
        ("100r/s", 100.0, 100),
        (" 30 / Minute ", 0.5, 30),
        ("30/min", 0.5, 30),
        ("5/10s", 0.5, 5),
        ("7200/h", 2.0, 7200),
    ] {
        let config = valid(pool(&format!("[[routes]]\nrate_limit.rate = '{text}'")));
        let limit = config.routes[0].rate_limit.as_ref().unwrap();
        assert_eq!((limit.rate, limit.burst), (rate, burst), "{text}");
    }
}
