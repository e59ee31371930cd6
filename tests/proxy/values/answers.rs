//! Routes that answer by themselves: `redirect` and `respond`.

use super::{post, with_routes};
use crate::support::H2Client;

#[tokio::test]
async fn a_redirect_fills_in_its_url() {
    let (proxy, echo) = with_routes(&[
        "redirect.to = 'https://www.{host}{uri}'",
        "path = '/docs'\nstrip_path = true\nredirect = { to = '{uri}', status = 302 }",
        "path = '/old'\nrewrite = { match = '^/old/(.*)', to = '/new/{1}' }\nredirect.to = '{path}'",
        "path = '/go'\nredirect = { to = '/login?next={uri}&u={query:u}', status = 303 }",
    ])
    .await;
    for (target, status, location) in [
        (
            "/a%20b?c=d",
            308,
            Some("https://www.example.test/a%20b?c=d"),
        ),
        ("/docs/a?b", 302, Some("/a?b")),
        ("/docs//evil.test", 302, Some("/evil.test")),
        ("/docs/\\evil.test", 302, Some("/evil.test")),
        ("/old/a?b", 308, Some("/new/a")),
        (
            "/go?u=%0d%0aEvil:1",
            303,
            Some("/login?next=%2Fgo%3Fu%3D%250d%250aEvil%3A1&u=%0D%0AEvil%3A1"),
        ),
        ("/go", 400, None),
    ] {
        let reply = proxy.get(target, &[]).await;
        assert_eq!(
            (reply.status(), reply.header("location")),
            (status, location)
        );
    }
    assert!(echo.seen().requests.is_empty());
}

#[tokio::test]
async fn a_fixed_response_is_framed_rightly_for_every_request() {
    let (proxy, echo) = with_routes(&[
        "respond = { status = 403, body = 'no {ip}' }",
        "path = '/json'\nrespond.body = '{}'
         response_headers.set = { Content-Type = 'application/json', Who = { from = 'ip' } }",
        "path = '/empty'\nrespond.status = 204",
    ])
    .await;
    let mut conn = proxy.connect().await;
    let head = conn.call("HEAD", "/", &[], b"").await;
    assert_eq!(
        (head.status(), head.header("content-length")),
        (403, Some("7"))
    );
    let empty = conn.get("/empty", &[]).await;
    assert_eq!(
        (empty.status(), empty.header("content-length")),
        (204, None)
    );
    let json = conn.get("/json", &[]).await;
    assert_eq!((json.status(), &json.text()[..]), (200, "{}"));
    assert_eq!(json.header("content-type"), Some("application/json"));
    assert_eq!(json.header("who"), Some("127.0.0.1"));

    let h2 = H2Client::connect(proxy.listeners[0]).await;
    for reply in [
        conn.get("/", &[]).await,
        h2.get("http://a/", &[]).await,
        post(&proxy, &[], "GET /json HTTP/1.1\r\n\r\n".repeat(5000)).await,
    ] {
        assert_eq!((reply.status(), &reply.text()[..]), (403, "no {ip}"));
        assert_eq!(
            reply.header("content-type"),
            Some("text/plain; charset=utf-8")
        );
    }
    assert!(echo.seen().requests.is_empty());
    proxy.stdout.wait_for("\"GET /empty HTTP/1.1\" 204").await;
}
