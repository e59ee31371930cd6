//! Which bytes of a request become its key.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddr};

use crate::support::{Conn, Echo, H2Client, Message, RawUpstream, Ringway, pool};

/// One server under so many names that the name which answers tells keys apart.
///
/// `header:Key` comes before the sources under test, so it shows where any key belongs.
pub struct Oracle {
    pub proxy: Ringway,
    pub echo: Echo,
}

impl Oracle {
    pub async fn start(preamble: &str, sources: &str) -> Self {
        let echo = Echo::start("echo");
        let names =
            (0..100).map(|n| format!("{{ name = 'u{n}', address = '{}' }}", echo.address()));
        let settings = format!(
            "key = ['header:Key', {sources}]\nkeyless = 'reject'\nupstream_header = 'X-Upstream'"
        );
        let proxy = Ringway::start(&format!("{preamble}\n{}", pool(names, &settings))).await;
        Self { proxy, echo }
    }

    pub async fn assert_placed_by(&self, reply: &Message, key: &str) {
        let expected = self.proxy.get("/", &[("Key", key)]).await;
        assert_eq!((reply.status(), expected.status()), (200, 200), "{key}");
        let owner = expected.header("x-upstream").expect("an owner");
        assert_eq!(reply.header("x-upstream"), Some(owner), "not by {key:?}");
    }

    async fn check(&self, target: &str, headers: &[(&str, &str)], key: &str) {
        let reply = self.proxy.get(target, headers).await;
        self.assert_placed_by(&reply, key).await;
    }

    async fn check_keyless(&self, target: &str, headers: &[(&str, &str)]) {
        let reply = self.proxy.get(target, headers).await;
        assert_eq!(reply.status(), 400, "{target} {headers:?}");
    }
}

#[tokio::test]
async fn a_key_sticks_across_connections_workers_and_processes() {
    let [a, b, c] = Echo::many(["a", "b", "c"]);
    let one = Ringway::start(&format!("workers = 2{}", pool([&a, &b, &c], ""))).await;
    let other = Ringway::start(&pool([&c, &a, &b], "")).await;
    let mut kept = other.connect().await;
    let mut owners = HashSet::new();
    for key in (0..60).map(|n| format!("user:{n}")) {
        let key = [("Key", key.as_str())];
        let owner = kept.get("/", &key).await.upstream().to_owned();
        assert_eq!(one.get("/a", &key).await.upstream(), owner);
        assert_eq!(one.get("/b", &key).await.upstream(), owner);
        owners.insert(owner);
    }
    assert_eq!(owners.len(), 3);
}

#[tokio::test]
async fn a_header_is_taken_whole_in_any_case() {
    let oracle = Oracle::start("", "'header:Session-ID'").await;
    oracle.check("/", &[("session-id", "one")], "one").await;
    oracle
        .check("/", &[("SESSION-ID", " \tone \t")], "one")
        .await;
    oracle.check("/", &[("Session-ID", "é")], "é").await;
    let repeats = [
        ("Session-ID", ""),
        ("Session-ID", "two"),
        ("Session-ID", "three"),
    ];
    oracle.check("/", &repeats, "two").await;
    oracle.check_keyless("/", &[("Session-ID", " ")]).await;
}

#[tokio::test]
async fn sources_are_tried_in_order_and_share_one_key_space() {
    let oracle = Oracle::start("", "'header:A', 'cookie:b', 'query:c', 'ip'").await;
    oracle
        .check("/?c=3", &[("Cookie", "b=2"), ("A", "1")], "1")
        .await;
    oracle
        .check("/?c=3", &[("Cookie", "b=2"), ("A", "")], "2")
        .await;
    oracle.check("/?c=3", &[("Cookie", "b=")], "3").await;
    oracle.check("/?c=", &[], "127.0.0.1").await;
    oracle.check("/?c=x,+y", &[], "x, y").await;
}

#[tokio::test]
async fn a_cookie_is_found_whatever_its_neighbours() {
    let oracle = Oracle::start("", "'cookie:sid'").await;
    for (cookies, key) in [
        ("sid=1", "1"),
        ("a=b;sid=2;c=d", "2"),
        (r#"prefs={"a":"b c","d":[1,2]}; sid=3"#, "3"),
        ("name=Zoë; sid=4", "4"),
        ("flag; ;; =x; sid=5", "5"),
        ("xsid=no; sidx=no; SID=no; a=sid=no; sid=6", "6"),
        ("sid=; sid=7; sid=8", "7"),
        ("sid= 9 ; a=b", "9"),
        (r#"a="unclosed; sid=10"#, "10"),
        (r#"sid="quoted""#, r#""quoted""#),
        ("sid=a%20b+c==", "a%20b+c=="),
    ] {
        oracle.check("/", &[("Cookie", cookies)], key).await;
    }
    oracle
        .check("/", &[("Cookie", "a=b"), ("Cookie", "sid=11")], "11")
        .await;
    oracle.check_keyless("/", &[("Cookie", "SID=1; sid")]).await;

    let latin1 = b"GET / HTTP/1.1\r\nHost: x\r\nCookie: n=Zo\xeb; sid=12\r\n\r\n";
    let reply = oracle.proxy.connect().await.ask(latin1).await;
    oracle.assert_placed_by(&reply, "12").await;
}

#[tokio::test]
async fn http2_cookie_crumbs_are_searched_and_joined() {
    let oracle = Oracle::start("", "'cookie:sid'").await;
    let client = H2Client::connect(oracle.proxy.listeners[0]).await;
    let crumbs = [("cookie", "a=1"), ("cookie", "sid=2"), ("cookie", "b=3")];
    let reply = client.get("/", &crumbs).await;
    assert_eq!(oracle.echo.last().header("cookie"), Some("a=1; sid=2; b=3"));
    oracle.assert_placed_by(&reply, "2").await;
}

#[tokio::test]
async fn a_query_parameter_is_decoded() {
    let oracle = Oracle::start("", "'query:id'").await;
    for (target, key) in [
        ("/?id=1", "1"),
        ("/p?xid=no&ID=no&a=id=no&id=2&b", "2"),
        ("/?id&id=&id=3&id=4", "3"),
        ("/?id=a+b%2Bc%26%C3%A9", "a b+c&é"),
        ("/?id=100%&x", "100%"),
        ("/?id=%zz%4", "%zz%4"),
        ("/?id=a=b?c", "a=b?c"),
    ] {
        oracle.check(target, &[], key).await;
    }
    oracle.check_keyless("/id=1?", &[]).await;
}

#[tokio::test]
async fn a_path_segment_is_decoded_after_splitting() {
    let oracle = Oracle::start("", "'path:2'").await;
    oracle.check("/users/7/posts?x=1", &[], "7").await;
    oracle.check("//users///8/", &[], "8").await;
    oracle.check("/a%2Fb/c%2Fd+e", &[], "c/d+e").await;
    oracle.check_keyless("/users/?a/b", &[]).await;
}

#[tokio::test]
async fn path_uri_and_host_are_keys() {
    let path = Oracle::start("", "'path'").await;
    path.check("/a%20b/c+d?x=1", &[], "/a b/c+d").await;

    let uri = Oracle::start("", "'uri'").await;
    uri.check("/a%20b//c?x=%41+", &[], "/a%20b//c?x=%41+").await;
    uri.check("/a?", &[], "/a?").await;

    let host = Oracle::start("", "'host'").await;
    host.check(
        "/",
        &[("Host", "Shop.Example.TEST:8080")],
        "shop.example.test",
    )
    .await;
    let client = H2Client::connect(host.proxy.listeners[0]).await;
    let reply = client.get("http://H2.example.test:81/", &[]).await;
    host.assert_placed_by(&reply, "h2.example.test").await;
}

#[tokio::test]
async fn keys_are_read_before_a_route_edits_the_request() {
    let route = "[[routes]]\npath = '/v1'\nstrip_path = true\npool = 'api'\n\
                 request_headers = { set = { B = 'edited' }, remove = ['A'] }";
    let oracle = Oracle::start(
        &format!("{route}\n[[routes]]\npool = 'api'"),
        "'header:A', 'header:B', 'path'",
    )
    .await;
    oracle.check("/v1/x", &[("A", "sent")], "sent").await;
    oracle.check("/v1/x", &[], "/v1/x").await;
    oracle
        .check("/v1/x", &[("A", "hop"), ("Connection", "A")], "hop")
        .await;
}

#[tokio::test]
async fn a_dual_stack_listener_gives_the_plain_ipv4_address() {
    let oracle = Oracle::start("[[listeners]]\naddress = '[::ffff:127.0.0.1]:0'", "'ip'").await;
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, oracle.proxy.listeners[0].port()));
    let reply = Conn::connect(address).await.get("/", &[]).await;
    assert_eq!(
        oracle.echo.last().header("x-forwarded-for"),
        Some("127.0.0.1")
    );
    oracle.assert_placed_by(&reply, "127.0.0.1").await;
}

#[tokio::test]
async fn an_untrusted_peer_cannot_choose_its_address() {
    let oracle = Oracle::start("trusted_proxies = ['127.0.0.2']", "'ip'").await;
    oracle
        .check("/", &[("X-Forwarded-For", "192.0.2.1")], "127.0.0.1")
        .await;
}

#[tokio::test]
async fn a_trusted_proxy_names_the_client() {
    let trusted = "trusted_proxies = ['127.0.0.1', '198.51.100.0/24']";
    let oracle = Oracle::start(trusted, "'ip'").await;
    for (chain, client) in [
        ("192.0.2.1", "192.0.2.1"),
        ("192.0.2.9, 192.0.2.2,198.51.100.7", "192.0.2.2"),
        ("198.51.100.1, 198.51.100.2", "198.51.100.1"),
        ("192.0.2.3:4711", "192.0.2.3"),
        ("::ffff:192.0.2.4", "192.0.2.4"),
        ("192.0.2.5, ::ffff:198.51.100.7", "192.0.2.5"),
        ("[2001:db8::1]", "2001:db8::1"),
        ("[2001:db8::2]:443", "2001:db8::2"),
        ("2001:0DB8:0:0:0:0:0:0003", "2001:db8::3"),
        ("192.0.2.6, unknown, 198.51.100.8", "198.51.100.8"),
        ("192.0.2.7, é", "127.0.0.1"),
        ("é, 192.0.2.8", "192.0.2.8"),
    ] {
        oracle
            .check("/", &[("X-Forwarded-For", chain)], client)
            .await;
    }
    let lines = ["192.0.2.1", "192.0.2.10, 198.51.100.1", "198.51.100.2"];
    oracle
        .check(
            "/",
            &lines.map(|line| ("X-Forwarded-For", line)),
            "192.0.2.10",
        )
        .await;
    oracle.check("/", &[], "127.0.0.1").await;
}

#[tokio::test]
async fn keyless_requests_rotate() {
    let upstreams = Echo::many(["a", "b", "c"]);
    let proxy = Ringway::start(&pool(&upstreams, "")).await;
    let mut client = proxy.connect().await;
    for _ in 0..30 {
        assert_eq!(client.get("/", &[]).await.status(), 200);
    }
    assert_eq!(upstreams.map(|echo| echo.seen().requests.len()), [10; 3]);
}

#[tokio::test]
async fn keyless_requests_avoid_a_busy_upstream() {
    let (mut busy, idle) = (RawUpstream::start(), Echo::start("idle"));
    let proxy = Ringway::start(&pool([busy.to_string(), idle.to_string()], "")).await;
    let (mut first, mut second) = (proxy.connect().await, proxy.connect().await);
    first.begin("GET", "/", &[], b"").await;
    second.begin("GET", "/", &[], b"").await;
    let _held = busy.accept().await;
    proxy.wait_upstream("idle", "in_flight", 0).await;
    for _ in 0..10 {
        assert_eq!(proxy.get("/", &[]).await.upstream(), "idle");
    }
}

#[tokio::test]
async fn a_rejected_keyless_request_reaches_no_upstream() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "keyless = 'reject'")).await;
    let reply = proxy.get("/", &[]).await;
    assert_eq!(reply.status(), 400);
    assert!(reply.header("proxy-status").is_some());
    assert!(echo.seen().requests.is_empty());
}
