use std::sync::Arc;

use http::{HeaderMap, HeaderName, Method, Uri};

use super::config;
use crate::config::{HostPattern, Route};
use crate::routing::{Snapshot, Unrouted};
use crate::value::{Peek, Request};

fn snapshot(routes: &str) -> Snapshot {
    Snapshot::new(1, Arc::new(config(routes)), Vec::new(), None)
}

/// The route of `METHOD HOST TARGET`, which header lines may follow.
fn find(snapshot: &Snapshot, request: &str) -> Result<usize, Unrouted> {
    let mut lines = request.lines();
    let [method, host, target] = lines.next().unwrap().split(' ').collect::<Vec<_>>()[..] else {
        panic!("{request}");
    };
    let headers: HeaderMap = (lines.map(|line| line.split_once(": ").unwrap()))
        .map(|(name, value)| (name.parse::<HeaderName>().unwrap(), value.parse().unwrap()))
        .collect();
    let (method, uri): (Method, Uri) = (method.parse().unwrap(), target.parse().unwrap());
    let request = Request::new(&uri, host.as_bytes(), &headers, [192, 0, 2, 1].into());
    let found = snapshot.find_route(
        &Request {
            method: &method,
            ..request
        },
        None,
    );
    found.unwrap().map(|found| found.route)
}

/// The ranking as the manual words it.
fn best(routes: &[Route], host: &str, path: &str) -> Option<usize> {
    let rank = |(index, route): (usize, &Route)| {
        let by_host = match route.hosts.first() {
            Some(HostPattern::Exact(name)) => (name[..] == *host).then_some(usize::MAX)?,
            Some(HostPattern::Wildcard(end)) => host.ends_with(&end[..]).then_some(end.len())?,
            None => 0,
        };
        let prefix = &route.paths[0];
        let rest = path.strip_prefix(prefix)?;
        (rest.is_empty() || rest.starts_with('/')).then_some((by_host, prefix.len(), index))
    };
    let best = routes.iter().enumerate().filter_map(rank).max();
    best.map(|(.., index)| index)
}

#[test]
fn the_tables_agree_with_a_search_of_every_route() {
    let hosts = ["x.a.test", "a.test", "*.a.test", "*.test"].map(|host| format!("host = '{host}'"));
    let paths = ["/", "/a", "/ab", "/a/b"];
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let mut text = String::from("[[routes]]\npool = 'api'\nhost = 'other.example'\n");
        for host in hosts.iter().map(String::as_str).chain([""]) {
            for path in paths.into_iter().filter(|_| rng.u8(..4) == 0) {
                text += &format!("[[routes]]\npool = 'api'\npath = '{path}'\n{host}\n");
            }
        }
        let snapshot = snapshot(&text);
        for host in ["a.test", "x.a.test", "y.x.a.test", "xa.test", "test", ""] {
            for path in ["/", "/a", "/a/", "/abc", "/ab/c", "/a/b/c", "/a/bc"] {
                let expected = best(&snapshot.config.routes, host, path).ok_or(Unrouted::NoMatch);
                for host in [host.into(), host.to_uppercase() + ".:80"] {
                    let found = find(&snapshot, &format!("GET {host} {path}"));
                    assert_eq!(found, expected, "{host} {path}\n{text}");
                }
            }
        }
    }
}

#[test]
fn conditions_are_tried_in_file_order_then_the_plain_route_then_the_next_rank() {
    let snapshot = snapshot(
        r#"[[routes]]
        path = "/a"
        [[routes]]
        path = ["/a", "/bb"]
        when = { method = ["put", "DELETE"], "query:v" = 2 }
        [[routes]]
        path = ["/a", "/bb"]
        when = { "header:X-Debug" = true, "cookie:off" = false, ip = "192.0.2.0/24" }
        [[routes]]
        host = ["x.test", "*.y.test"]
        when.path.match = '\.json$'
        [[routes]]
        when.ip = ["10.0.0.0/8", "::1"]
        [[routes]]"#,
    );
    for (request, route) in [
        ("PUT h /a?v=2\nx-debug: 1", 1),
        ("GET h /a?v=2\nx-debug: 1", 2),
        ("GET h /a\nx-debug: 1\ncookie: off=1", 0),
        ("PUT h /a?v=3", 0),
        ("DELETE h /bb/c?v=%32", 1),
        ("GET h /bb", 5),
        ("GET z.y.test /a/b.json", 3),
        ("GET x.test /a/b.xml", 0),
    ] {
        assert_eq!(find(&snapshot, request), Ok(route), "{request}");
    }
    let tried = snapshot.candidates(b"x.test", "/bb/c");
    let tried: Vec<_> = tried
        .iter()
        .map(|found| (found.route, found.prefix_len))
        .collect();
    assert_eq!(tried, [(3, 0), (1, 3), (2, 3), (4, 0), (5, 0)]);
}

#[test]
fn no_spelling_slips_past_a_condition() {
    let snapshot = snapshot(
        r#"[[routes]]
        [[routes]]
        when.path.match = '^/admin/.*$'
        respond.status = 403
        [[routes]]
        when.uri.match = '^/metrics'
        respond.status = 403
        [[routes]]
        when."header:Host" = "Inner.test"
        respond.status = 403
        [[routes]]
        when."path:1" = "secret"
        respond.status = 403
        [[routes]]
        path = "/private"
        respond.status = 403"#,
    );
    for target in [
        "/admin/x",
        "/%61dmin/x",
        "//admin/x",
        "/./admin/x",
        "/a/../admin/x",
        "/a/%2e%2e/admin/x",
        "/a/..;/admin/x",
        "/admin%2fx",
        "/admin\\x",
        "/admin;v=1/x",
        "/;/admin/x",
        "/admin/%0ax",
        "/a/../admin/.",
        "/a/../admin/",
        "/%6detrics",
        "//metrics",
        "/a/../secret",
        "/secret%2fx",
        "/private;v=1/x",
        "/%70rivate",
    ] {
        assert_ne!(
            find(&snapshot, &format!("GET h {target}")),
            Ok(0),
            "{target}"
        );
    }
    for host in [
        "inner.test",
        "INNER.test.:80",
        "inner.test..",
        "%69nner.test",
    ] {
        assert_ne!(find(&snapshot, &format!("GET {host} /")), Ok(0), "{host}");
    }
    for target in [
        "/",
        "/a%20b/c%2Fd/",
        "/a;jsessionid=1",
        "/a//b",
        "/.well-known/x",
        "/%C3%A9?%",
    ] {
        assert_eq!(
            find(&snapshot, &format!("GET h {target}")),
            Ok(0),
            "{target}"
        );
    }
}

#[test]
fn the_body_is_asked_for_only_when_every_other_condition_holds() {
    let snapshot =
        snapshot("[[routes]]\n[[routes]]\nwhen = { 'json:op' = 'get', method = 'POST' }");
    let (uri, headers) = (Uri::default(), HeaderMap::new());
    let get = Request::new(&uri, b"h", &headers, [127, 0, 0, 1].into());
    let route = |request| {
        snapshot
            .find_route(&request, None)
            .map(|found| found.unwrap().route)
    };
    assert_eq!(route(get), Ok(0));
    let post = Request {
        method: &Method::POST,
        ..get
    };
    assert!(route(post).is_err());
    let body = Peek::whole(br#"{"op":"get"}"#, 99);
    assert_eq!(
        route(Request {
            body: Some(&body),
            ..post
        }),
        Ok(1)
    );
}

#[test]
fn a_sessions_id_is_masked_in_the_paths_that_may_hold_one() {
    let snapshot = snapshot(
        "[pools.files]\nupstreams = 'a:1'\nkey = 'path:2'\nsessions = true
        [[routes]]\npool = 'api'\nkey = { from = 'query:t', jwt = 'sub' }
        [[routes]]\npool = 'files'\npath = '/files'
        [[routes]]\nhost = 'old.test'\nredirect.to = 'https://new.test{uri}'",
    );
    let shown = |route| snapshot.masked(route, "/files/abc?t=1");
    assert_eq!(shown(Some(0)), "/files/abc?t=***");
    for route in [Some(1), Some(2), None] {
        assert_eq!(shown(route), "/files/***?t=***");
    }
}
