//! `rewrite` and `restore_path`.

use super::with_routes;
use crate::support::Rig;

#[tokio::test]
async fn a_rewrite_replaces_a_path_that_matches_and_keeps_the_query() {
    let (proxy, echo) = with_routes(&[
        "rewrite = { match = '^/old/(.*)', to = '/new/{1}' }",
        "path = ['/a', '/long/b']\nstrip_path = true
         rewrite = { match = '^/(\\d+)(/.*)?$', to = '/{header:Tenant}/{1}{2}' }",
    ])
    .await;
    for (sent, forwarded) in [
        ("/old/x%2Fy/z?q=/old/1", "/new/x%2Fy/z?q=/old/1"),
        ("/old/", "/new/"),
        ("/older?", "/older?"),
        ("/a/12", "/t%201/12"),
        ("/long/b/12/c?d", "/t%201/12/c?d"),
        ("/long/b/x", "/x"),
    ] {
        let reply = proxy.get(sent, &[("Tenant", "t 1")]).await;
        assert_eq!((reply.status(), echo.last().target()), (200, forwarded));
    }
    assert_eq!(proxy.get("/a/12", &[]).await.status(), 400);
}

#[tokio::test]
async fn a_value_cannot_escape_the_prefix_of_a_rewrite() {
    let route = "rewrite = { match = '^/f(.*)', to = '/public/{query:dir}/{1}' }";
    let (proxy, echo) = with_routes(&[route]).await;
    for target in [
        "/fx?dir=..",
        "/fx?dir=%2e%2e",
        "/fx?dir=../secret",
        "/fx?dir=..%5csecret",
        "/fx?dir=..;",
        "/f..?dir=a",
        "/f../../secret?dir=a",
        "/f%2e%2e/%2E./secret?dir=a",
        "/f..%2f..%2fsecret?dir=a",
        "/f..;/..;/secret?dir=a",
    ] {
        assert_eq!(proxy.get(target, &[]).await.status(), 400, "{target}");
    }
    assert!(echo.seen().requests.is_empty());
    proxy
        .get("/fx?dir=a/b%3F%23+HTTP/1.1%0d%0aEvil:", &[])
        .await;
    let request = echo.last();
    let path = request.target().split('?').next();
    assert_eq!(
        path,
        Some("/public/a%2Fb%3F%23%20HTTP%2F1.1%0D%0AEvil%3A/x")
    );
}

#[tokio::test]
async fn restore_path_tells_the_upstream_its_prefix_and_puts_it_back() {
    let route = "[[routes]]\npath = ['/wiki', '/w']\nstrip_path = true\nrestore_path = true";
    let mut rig = Rig::with(route, "").await;
    let request = "GET /w/page HTTP/1.1\r\nHost: a.test\r\nX-Forwarded-Prefix: //evil.test\r\n\r\n";
    for (issued, restored) in [
        ("Location: /login?next=/", "/w/login?next=/"),
        ("Location: http://a.test/login", "http://a.test/w/login"),
        ("Location: /w/login", "/w/login"),
        ("Location: https://b.test/login", "https://b.test/login"),
        ("Location: login", "login"),
        (
            "Set-Cookie: a=1; Path=/; HttpOnly",
            "a=1; Path=/w; HttpOnly",
        ),
        ("Set-Cookie: a=1; path=/edit", "a=1; path=/w/edit"),
        ("Set-Cookie: __Host-a=1; Path=/", "__Host-a=1; Path=/"),
    ] {
        let (mut client, mut server) = rig.open(request).await;
        let asked = server.request().await;
        assert_eq!(asked.target(), "/page");
        assert_eq!(asked.header("x-forwarded-prefix"), Some("/w"));
        let head = "HTTP/1.1 302 Found\r\nConnection: close\r\nContent-Length: 0";
        server.send(format!("{head}\r\n{issued}\r\n\r\n")).await;
        let name = issued.split(':').next().unwrap();
        assert_eq!(client.response().await.header(name), Some(restored));
    }
}
