//! `when`, lists of hosts and paths, and named listeners.

use super::{tables, with_preamble, with_routes};
use crate::support::{Conn, Echo, H2Client, Ringway, pool};

/// Routes that each answer with their position.
async fn numbered(preamble: &str, routes: &[&str]) -> Ringway {
    let routes = routes.iter().enumerate();
    let routes: Vec<_> =
        (routes.map(|(n, route)| format!("{route}\nrespond.body = '{n}'"))).collect();
    let routes: Vec<_> = routes.iter().map(String::as_str).collect();
    with_preamble(preamble, &routes).await.0
}

#[tokio::test]
async fn every_entry_must_hold_and_the_first_route_that_does_wins() {
    let proxy = numbered(
        "",
        &[
            "",
            "when = { method = ['PUT', 'DELETE'], 'query:v' = 2 }",
            "when = { 'header:X-Debug' = true, 'cookie:quiet' = false }",
            r"when.path = { match = '\.json$' }",
            "when.ip = ['127.9.0.0/16', '::1']",
            "when = { ip = '127.0.0.0/24', scheme = 'HTTP', host = 'Own.test' }",
        ],
    )
    .await;
    let debug = ("X-Debug", "1");
    let mut conn = proxy.connect().await;
    for (method, target, headers, route) in [
        ("GET", "/", &[][..], "0"),
        ("PUT", "/?v=2", &[], "1"),
        ("DELETE", "/a.json?a=1&v=%32", &[debug], "1"),
        ("POST", "/?v=2", &[], "0"),
        ("PUT", "/?v=20", &[], "0"),
        ("GET", "/a.json", &[debug], "2"),
        ("GET", "/", &[debug, ("Cookie", "quiet=1")], "0"),
        ("GET", "/", &[("X-Debug", "")], "0"),
        ("GET", "/a.json?b", &[], "3"),
        ("GET", "/a?b.json", &[], "0"),
        ("GET", "/", &[("X-Forwarded-For", "127.9.0.1")], "0"),
        ("GET", "/", &[("Host", "own.TEST.:80")], "5"),
    ] {
        let reply = conn.call(method, target, headers, b"").await;
        assert_eq!(reply.text(), route, "{method} {target} {headers:?}");
    }
}

#[tokio::test]
async fn a_rank_in_which_nothing_holds_gives_way_to_the_next() {
    let proxy = numbered(
        "",
        &[
            "when.'query:any' = true",
            "host = ['a.test', '*.b.test']\npath = ['/x', '/y/z']\nwhen.'query:deep' = true",
            "host = ['a.test', '*.b.test']\npath = ['/x', '/y']\nwhen.'query:not' = false",
        ],
    )
    .await;
    for (url, route) in [
        ("http://a.test/x?deep=1&any=1", Some("1")),
        ("http://c.b.test/y/z/1?deep=1", Some("1")),
        ("http://c.b.test/y/z/1", Some("2")),
        ("http://a.test/y?deep=1", Some("2")),
        ("http://a.test/x?not=1&any=1", Some("0")),
        ("http://a.test/x?not=1", None),
        ("http://b.test/x", None),
        ("http://a.test/xy", None),
    ] {
        let reply = proxy.get(url, &[]).await;
        let found = (reply.status() != 404).then(|| reply.text());
        assert_eq!(found.as_deref(), route, "{url}");
    }
}

#[tokio::test]
async fn a_route_keeps_to_its_listeners_also_when_a_reload_renames_them() {
    let echo = Echo::start("a");
    let config = |names: [&str; 3]| {
        let listeners = (names.iter().zip(1..))
            .map(|(name, n)| format!("[[listeners]]\naddress = '127.0.0.{n}:0'\n{name}\n"));
        let routes = tables(&["respond.status = 403", "listener = 'inside'"]);
        listeners.collect::<String>() + &routes + &pool([&echo], "")
    };
    let inside = "name = 'inside'";
    let proxy = Ringway::start(&config([inside, "", inside])).await;
    let mut open = Vec::new();
    for (&listener, status) in proxy.listeners.iter().zip([200, 403, 200]) {
        let mut conn = Conn::connect(listener).await;
        assert_eq!(conn.get("/", &[]).await.status(), status);
        open.push(conn);
    }
    proxy
        .reload(&config(["name = 'outside'", inside, inside]))
        .await;
    for (&listener, status) in proxy.listeners.iter().zip([403, 200, 200]) {
        let mut conn = Conn::connect(listener).await;
        assert_eq!(conn.get("/", &[]).await.status(), status);
    }
    for (conn, status) in open.iter_mut().zip([403, 200, 200]) {
        assert_eq!(conn.get("/", &[]).await.status(), status);
    }
}

#[tokio::test]
async fn no_spelling_of_a_path_slips_past_a_route_that_denies_it() {
    for denial in [
        "path = '/admin'",
        "when.path = { match = '^/admin(/|$)' }",
        "when.'path:1' = 'admin'",
        "path = '/admin'\nwhen.ip = '127.0.0.0/8'",
    ] {
        let (proxy, echo) = with_routes(&[&format!("{denial}\nrespond.status = 403"), ""]).await;
        let h2 = H2Client::connect(proxy.listeners[0]).await;
        for target in [
            "/admin",
            "/admin/",
            "/admin?x",
            "//admin",
            "/./admin",
            "/%2e/admin",
            "/a/../admin",
            "/a/%2E%2e/admin",
            "/a/..%2fadmin",
            "/a/..;/admin",
            "/a\\..\\admin",
            "/../admin",
            "/%61dmin",
            "/%2fadmin",
            "/admin%2fusers",
            "/admin;x",
            "/admin;x/users",
            "/;/admin",
            "/admin/.",
        ] {
            let url = format!("http://a.test{target}");
            for reply in [
                proxy.get(target, &[]).await,
                proxy.get(&url, &[]).await,
                h2.get(&url, &[]).await,
            ] {
                assert!(matches!(reply.status(), 400 | 403), "{denial}: {target}");
            }
        }
        assert!(echo.seen().requests.is_empty());
        for target in ["/administrator", "/a/admin", "/a%20b", "/a;v=1", "/?/admin"] {
            let status = proxy.get(target, &[]).await.status();
            assert_eq!(status, 200, "{denial}: {target}");
        }
    }
}

#[tokio::test]
async fn no_spelling_of_a_host_slips_past_a_route_that_denies_it() {
    for denial in [
        "host = 'admin.test'",
        "when.host = 'admin.test'",
        r"when.'header:Host' = { match = '^admin\.test$' }",
    ] {
        let (proxy, echo) = with_routes(&[&format!("{denial}\nrespond.status = 403"), ""]).await;
        for host in [
            "ADMIN.test",
            "admin.test.",
            "admin.test..",
            "admin.test:80",
            "admin.test.:",
            "admin.test:x",
            "admin.test:80:80",
            "admin.test ",
            "%61dmin.test",
            "x@admin.test",
            "admin.test,other.test",
            "admin.test\r\nHost: other.test",
        ] {
            let status = proxy.get("/", &[("Host", host)]).await.status();
            assert!(matches!(status, 400 | 403), "{denial}: {host}");
        }
        let absolute = proxy.get("http://admin.test/", &[("Host", "a.test")]).await;
        assert_eq!(absolute.status(), 403);
        assert!(echo.seen().requests.is_empty());

        proxy.get("http://a.test/", &[("Host", "admin.test")]).await;
        assert_eq!(echo.last().header("host"), Some("a.test"));
    }
}
