//! The PROXY protocol, several listeners, and Unix-socket upstreams.

use crate::keys::Oracle;
use crate::support::{Authority, Conn, Echo, H2Client, RawUpstream, Ringway, TlsClient, pool};
use crate::tls;

const TRUSTED: &str = "trusted_proxies = ['127.0.0.1']\n";
const LISTENER: &str = "[[listeners]]\naddress = '127.0.0.1:0'\nproxy_protocol = true\n";
const V1: &str = "PROXY TCP4 192.0.2.1 192.0.2.2 4711 80\r\n";
const GET: &[u8] = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n";

fn v2(command: u8, family: u8, payload: &[u8]) -> Vec<u8> {
    let length = u16::try_from(payload.len()).unwrap().to_be_bytes();
    [
        b"\r\n\r\n\0\r\nQUIT\n",
        &[0x20 | command, family][..],
        &length,
        payload,
    ]
    .concat()
}

#[tokio::test]
async fn a_proxy_header_names_the_client() {
    let oracle = Oracle::start(&format!("{TRUSTED}{LISTENER}"), "'ip'").await;
    let ipv4 = [192, 0, 2, 3, 192, 0, 2, 2, 1, 1, 0, 80];
    let ipv6 = "2001:db8::4"
        .parse::<std::net::Ipv6Addr>()
        .unwrap()
        .octets();
    let padding = [&[0x04, 0x08, 0][..], &[0; 0x800]].concat();
    for (header, client) in [
        (V1.into(), "192.0.2.1"),
        (
            "PROXY TCP6 2001:DB8:0::1 ::1 4711 80\r\n".into(),
            "2001:db8::1",
        ),
        (
            "PROXY TCP6 ::ffff:192.0.2.5 ::1 4711 80\r\n".into(),
            "192.0.2.5",
        ),
        ("PROXY UNKNOWN\r\n".into(), "127.0.0.1"),
        (v2(1, 0x11, &ipv4), "192.0.2.3"),
        (v2(1, 0x11, &[&ipv4[..], &padding].concat()), "192.0.2.3"),
        (
            v2(1, 0x21, &[&ipv6[..], &ipv6, &[1, 1, 0, 80]].concat()),
            "2001:db8::4",
        ),
        (v2(0, 0, &[]), "127.0.0.1"),
    ] {
        let mut conn = oracle.proxy.connect().await;
        let reply = conn.ask([&header, GET].concat()).await;
        assert_eq!(oracle.echo.last().header("x-forwarded-for"), Some(client));
        let by_name = conn.get("/", &[("Key", client)]).await;
        assert_eq!(reply.header("x-upstream"), by_name.header("x-upstream"));
    }
}

#[tokio::test]
async fn a_client_behind_a_proxy_header_is_not_itself_trusted() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&format!("{TRUSTED}{LISTENER}{}", pool([&echo], ""))).await;
    let mut conn = proxy.connect().await;
    for piece in V1.as_bytes().chunks(7) {
        conn.send(piece).await;
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    }
    conn.get("/", &[("X-Forwarded-For", "192.0.2.99")]).await;
    assert_eq!(echo.last().header("x-forwarded-for"), Some("192.0.2.1"));
}

#[tokio::test]
async fn a_proxy_header_may_precede_tls_and_http2() {
    let (echo, ca) = (Echo::start("a"), Authority::generate());
    let rest = format!("{TRUSTED}{}", pool([&echo], ""));
    let proxy = tls::setup(&ca, "proxy_protocol = true", &rest)
        .start()
        .await;
    let mut conn = proxy.connect().await;
    conn.send(V1).await;
    let conn = TlsClient::new(&ca, &["h2"], None)
        .secure(conn, "example.test")
        .await;
    H2Client::over(conn).await.get("/", &[]).await;
    assert_eq!(echo.last().header("x-forwarded-for"), Some("192.0.2.1"));
}

#[tokio::test]
async fn a_missing_broken_unexpected_or_untrusted_proxy_header_is_refused() {
    let echo = Echo::start("a");
    for (preamble, header) in [
        (format!("{TRUSTED}{LISTENER}"), ""),
        (format!("{TRUSTED}{LISTENER}"), "PROXY TCP4 nonsense\r\n"),
        (format!("trusted_proxies = ['127.0.0.2']\n{LISTENER}"), V1),
        (TRUSTED.to_owned(), V1),
    ] {
        let proxy = Ringway::start(&(preamble + &pool([&echo], ""))).await;
        let mut conn = proxy.connect().await;
        let _ = conn.try_send(&[header.as_bytes(), GET].concat()).await;
        conn.rest().await;
    }
    assert!(echo.seen().requests.is_empty());
}

#[tokio::test]
async fn each_listener_has_its_own_settings() {
    let echo = Echo::start("a");
    let plain = "[[listeners]]\naddress = '[::1]:0'\n";
    let proxy = Ringway::start(&format!("{TRUSTED}{LISTENER}{plain}{}", pool([&echo], ""))).await;
    proxy
        .connect()
        .await
        .ask([V1.as_bytes(), GET].concat())
        .await;
    assert_eq!(echo.last().header("x-forwarded-for"), Some("192.0.2.1"));
    Conn::connect(proxy.listeners[1]).await.ask(GET).await;
    assert_eq!(echo.last().header("x-forwarded-for"), Some("::1"));
}

#[tokio::test]
async fn a_unix_socket_is_an_upstream() {
    let folder = tempfile::tempdir().unwrap();
    let mut upstream = RawUpstream::unix(&folder.path().join("app.sock"));
    let proxy = Ringway::start(&pool([&upstream], "")).await;
    proxy.wait_upstream(&upstream.address, "state", "up").await;
    let mut client = proxy.connect().await;
    client.begin("PUT", "/", &[], b"body").await;
    let mut server = upstream.accept().await;
    assert_eq!(server.request().await.text(), "body");
    server.reply("one").await;
    assert_eq!(client.response().await.text(), "one");

    client.send("GET / HTTP/1.0\r\n\r\n").await;
    let host = server.request().await.header("host").unwrap().to_owned();
    assert!(!host.contains('/'), "a path is no host: {host}");
    server.reply("two").await;
    assert_eq!(client.response().await.text(), "two");
}
