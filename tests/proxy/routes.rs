//! Choosing a pool by host and path, and what a route edits.

use crate::support::{Echo, H2Client, Ringway};

/// Gives each route a pool and an upstream of its own, named by its position.
async fn routed(routes: &[&str]) -> (Ringway, Vec<Echo>) {
    let upstreams: Vec<_> = (0..routes.len())
        .map(|n| Echo::start(&n.to_string()))
        .collect();
    let tables = routes.iter().zip(&upstreams).enumerate().map(|(n, (route, echo))| {
        format!("[[routes]]\n{route}\npool = 'p{n}'\n[pools.p{n}]\nkey = 'ip'\nupstreams = [{echo}]\n")
    });
    (Ringway::start(&tables.collect::<String>()).await, upstreams)
}

#[tokio::test]
async fn routes_rank_by_host_and_then_by_path() {
    let (proxy, _upstreams) = routed(&[
        "",
        "path = '/v1/deep'",
        "host = '*.test'",
        "host = '*.example.test'",
        "host = 'api.example.test'\npath = '/v1'",
        "host = 'api.example.test'\npath = '/v1/users'",
    ])
    .await;
    let h2 = H2Client::connect(proxy.listeners[0]).await;
    for (host, path, route) in [
        ("elsewhere", "/", "0"),
        ("test", "/", "0"),
        ("[::1]:80", "/v1/deep/x", "1"),
        ("example.test", "/v1/deep", "2"),
        ("notexample.test", "/", "2"),
        ("a.b.example.test", "/", "3"),
        ("api.example.test", "/v10", "3"),
        ("api.example.test", "/v1", "4"),
        ("API.Example.test:8080", "/v1?x=/users", "4"),
        ("api.example.test.", "/v1/users2", "4"),
        ("api.example.test", "/v1/users/", "5"),
    ] {
        assert_eq!(
            proxy.get(path, &[("Host", host)]).await.upstream(),
            route,
            "{host}{path}"
        );
        assert_eq!(
            h2.get(&format!("http://{host}{path}"), &[])
                .await
                .upstream(),
            route
        );
    }
    let absolute = proxy
        .get("http://api.example.test/v1", &[("Host", "elsewhere")])
        .await;
    assert_eq!(absolute.upstream(), "4");
}

#[tokio::test]
async fn no_match_is_404() {
    let (proxy, _upstreams) = routed(&["host = 'a.test'", "path = '/b'"]).await;
    let reply = proxy.get("/B", &[]).await;
    assert_eq!(reply.status(), 404);
    assert!(reply.header("proxy-status").is_some());
}

#[tokio::test]
async fn strip_path_removes_the_prefix_and_nothing_else() {
    let (proxy, upstreams) = routed(&["path = '/v1/app'\nstrip_path = true"]).await;
    for (sent, forwarded) in [
        ("/v1/app", "/"),
        ("/v1/app/", "/"),
        ("/v1/app?", "/?"),
        ("/v1/app?q=/v1/app", "/?q=/v1/app"),
        ("/v1/app/v1/app/a%2Fb//c", "/v1/app/a%2Fb//c"),
        ("/v1/app/a/../b", "/a/../b"),
    ] {
        assert_eq!(proxy.get(sent, &[]).await.status(), 200, "{sent}");
        assert_eq!(upstreams[0].last().target(), forwarded);
    }
}

#[tokio::test]
async fn a_path_that_normalises_to_another_route_is_400() {
    let routes = [
        "",
        "path = '/open'",
        "path = '/private'",
        "path = '/app'\nstrip_path = true",
    ];
    let (proxy, upstreams) = routed(&routes).await;
    for target in [
        "/open/../private",
        "/open/%2e%2E/private",
        "/open/.%2e/private/x",
        "/open/..%2fprivate",
        "/open/..",
        "//private",
        "/./private",
        "/%70rivate",
        "/x/../private",
        "/app/../secret",
        "/app/a/../../app/b",
        "/app/%2e%2e/app",
    ] {
        assert_eq!(proxy.get(target, &[]).await.status(), 400, "{target}");
    }
    assert!(upstreams.iter().all(|echo| echo.seen().requests.is_empty()));
    for target in ["/open/a/../b", "/open//a", "/open/..a", "/open?/../private"] {
        assert_eq!(proxy.get(target, &[]).await.upstream(), "1");
        assert_eq!(upstreams[1].last().target(), target);
    }
}

#[tokio::test]
async fn a_route_edits_headers_both_ways() {
    let (proxy, upstreams) = routed(&[
        "request_headers = { set = { X-Env = 'prod', Host = 'inner', X-Forwarded-Proto = 'https' }, \
         remove = ['X-Debug'] }\n\
         response_headers = { set = { X-Frame-Options = 'DENY' }, remove = ['Served-By'] }",
    ])
    .await;
    let headers = [
        ("X-Env", "dev"),
        ("x-env", "test"),
        ("x-debug", "1"),
        ("X-Debug", "2"),
        ("Connection", "X-Env"),
    ];
    let reply = proxy.get("/", &headers).await;
    assert_eq!(reply.header("x-frame-options"), Some("DENY"));
    assert_eq!(reply.header("served-by"), None);
    let request = upstreams[0].last();
    assert_eq!(request.header("x-env"), Some("prod"));
    assert_eq!(request.header("x-debug"), None);
    assert_eq!(request.header("host"), Some("inner"));
    assert_eq!(request.header("x-forwarded-host"), Some("example.test"));
    assert_eq!(request.header("x-forwarded-proto"), Some("https"));
}
