//! Header edits whose values come from the request.

use super::{post, with_routes};
use crate::support::{H2Upstream, Ringway, pool};

#[tokio::test]
async fn values_are_read_before_any_edit_and_strings_stay_literal() {
    let (proxy, echo) = with_routes(&["
        [routes.request_headers]
        set = { X-Real-IP = { from = 'ip' }, A = '{ip}', B = { from = 'header:A' }, C = { from = 'header:Gone' } }
        add = { Via = 'edge', Tags = { from = 'query:tag' } }
        remove = 'Gone'
        [routes.response_headers]
        set = { Allow-Origin = { from = 'header:Origin' } }
        add = { Served-By = { template = 'for {header:A}' } }"])
    .await;
    let headers = [
        ("X-Real-IP", "127.9.9.9"),
        ("A", "sent"),
        ("Gone", "was here"),
        ("Tags", "own"),
        ("Origin", "https://a.test"),
    ];
    let reply = proxy.get("/?tag=new", &headers).await;
    let request = echo.last();
    assert_eq!(request.header("x-real-ip"), Some("127.0.0.1"));
    assert_eq!(request.header("a"), Some("{ip}"));
    assert_eq!(request.header("b"), Some("sent"));
    assert_eq!(request.header("c"), Some("was here"));
    assert_eq!(request.header("gone"), None);
    assert_eq!(request.all("via").last(), Some(&"edge"));
    assert_eq!(request.all("tags"), ["own", "new"]);
    assert_eq!(reply.header("allow-origin"), Some("https://a.test"));
    assert_eq!(reply.all("served-by"), ["a", "for sent"]);
}

#[tokio::test]
async fn a_client_cannot_supply_a_header_whose_value_is_absent() {
    let (proxy, echo) = with_routes(&["request_headers.set.X-User = { from = 'cert:san' }"]).await;
    let forged = [("X-User", "root"), ("x-user", "root"), ("X_User", "root")];
    proxy.get("/", &forged).await;
    let request = echo.last();
    assert_eq!(request.header("x-user"), None);
    // To a CGI-style server, this is the same header.
    assert_eq!(request.header("x_user"), None);
}

#[tokio::test]
async fn a_value_cannot_add_a_header() {
    let edits = "set = { Q = { from = 'query:v' }, P = { template = 'at {path}' }, J = { from = 'json:v' } }, \
                 add = { R = { from = 'query:v' } }";
    let route = format!("request_headers = {{ {edits} }}\nresponse_headers = {{ {edits} }}");
    let (proxy, echo) = with_routes(&[&route]).await;
    for evil in [
        "%0d%0aEvil:%201",
        "%0aEvil:%201",
        "%0dEvil:%201",
        "%00",
        "%7f",
    ] {
        let reply = proxy.get(&format!("/a{evil}?v=a{evil}"), &[]).await;
        assert_eq!(reply.status(), 200);
        for name in ["evil", "q", "p", "r"] {
            let request = echo.last();
            assert_eq!((request.header(name), reply.header(name)), (None, None));
        }
    }
    let reply = post(&proxy, &[], r#"{"v":"a\r\nEvil: 1\r\n\r\nGET /next"}"#).await;
    assert_eq!((reply.header("j"), reply.header("evil")), (None, None));
    assert_eq!(echo.last().header("evil"), None);
    assert_eq!(echo.seen().requests.len(), 6);
}

#[tokio::test]
async fn a_computed_host_is_a_host_or_is_not_used() {
    let route = "request_headers.set.Host = { template = '{query:t}.inner' }";
    let (proxy, echo) = with_routes(&[route]).await;
    for (query, host) in [
        ("t=a", "a.inner"),
        ("t=x@a", "example.test"),
        ("t=a/b", "example.test"),
        ("", "example.test"),
    ] {
        proxy.get(&format!("/?{query}"), &[]).await;
        assert_eq!(echo.last().header("host"), Some(host), "{query}");
    }
}

#[tokio::test]
async fn an_http2_upstream_gets_the_same_edits() {
    let mut upstream = H2Upstream::start();
    let route = "[[routes]]\nrequest_headers = { set = { V = { from = 'query:v' }, \
                 Gone = { from = 'query:none' } }, add.Tags = { from = 'method' } }";
    let config = route.to_owned() + &pool([&upstream], "protocol = 'http2'");
    let proxy = Ringway::start(&config).await;
    let mut client = proxy.connect().await;
    let headers = [("Gone", "1"), ("Tags", "own")];
    client.begin("GET", "/?v=+a+", &headers, b"").await;
    let request = upstream.accept().await.message().await;
    assert_eq!(
        (request.header("v"), request.header("gone")),
        (Some("a"), None)
    );
    assert_eq!(request.all("tags"), ["own", "GET"]);
}
