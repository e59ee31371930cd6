//! What comes before a client's first request, and a listener's settings for old clients.

use std::time::Duration;

use crate::support::{
    Authority, CHUNKED_POST, Conn, Echo, H2Client, RawUpstream, Rig, Ringway, Setup, TlsClient,
    noise, pool,
};

const LISTENER: &str = "[[listeners]]\naddress = '127.0.0.1:0'\n";
const GET: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";
const PREFACE: &str = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

async fn start_tls(authority: &Authority, settings: &str) -> Ringway {
    let identity = authority.issue(&["a.test"]);
    let certificates = "certificates = [{ cert = 'a.pem', key = 'a.pem' }]";
    let setup = Setup::new(&format!("{LISTENER}{certificates}\n{settings}"));
    let pem = identity.cert.pem() + &identity.key.serialize_pem();
    setup.file("a.pem", pem).start().await
}

async fn connect_tls(proxy: &Ringway, authority: &Authority, alpn: &[&str]) -> Conn {
    let tls = TlsClient::new(authority, alpn, None);
    tls.secure(proxy.connect().await, "a.test").await
}

#[tokio::test]
async fn a_client_must_speak_what_alpn_agreed_on() {
    let (authority, echo) = (Authority::generate(), Echo::start("a"));
    let proxy = start_tls(&authority, &pool([&echo], "")).await;

    let mut client = connect_tls(&proxy, &authority, &["h2"]).await;
    client.send(GET).await;
    let settings = [0, 0, 0, 4, 0, 0, 0, 0, 0];
    let protocol_error = [0, 0, 8, 7, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1];
    assert_eq!(
        client.rest().await,
        [&settings[..], &protocol_error].concat()
    );

    for alpn in ["http/1.1", "http/1.0"] {
        let mut client = connect_tls(&proxy, &authority, &[alpn]).await;
        assert_eq!(client.ask(PREFACE).await.status(), 400);
        client.closed().await;
    }
    assert!(echo.seen().requests.is_empty());
    let refusals = proxy.counted("ringway_refusals_total", "malformed").await;
    assert_eq!(refusals, 3);

    // With no ALPN, nothing was agreed.
    let mut client = connect_tls(&proxy, &authority, &[]).await;
    assert_eq!(client.ask(GET).await.status(), 200);
    let client = H2Client::over(connect_tls(&proxy, &authority, &[]).await).await;
    assert_eq!(client.get("/", &[]).await.status(), 200);
}

#[tokio::test]
async fn a_proxy_header_that_names_no_client_leaves_the_balancers_address() {
    let echo = Echo::start("a");
    let config = format!("trusted_proxies = ['127.0.0.1']\n{LISTENER}proxy_protocol = true\n");
    let proxy = Ringway::start(&(config + &pool([&echo], ""))).await;
    let v2 = |command: u8, family: u8, length: u16| {
        let fixed = [&b"\r\n\r\n\0\r\nQUIT\n"[..], &[command, family]].concat();
        [fixed, length.to_be_bytes().into(), noise(length.into())].concat()
    };
    let families = [0x00, 0x01, 0x11, 0x21, 0x31, 0xff];
    let mut headers: Vec<_> = (families.iter())
        .flat_map(|&family| [0, 5, 12, 5000].map(|length| v2(0x20, family, length)))
        .collect();
    headers.extend([v2(0x21, 0x00, 0), v2(0x21, 0x00, 12), v2(0x21, 0x31, 216)]);
    headers.extend(["PROXY UNKNOWN\r\n", "PROXY UNKNOWN ::1 ::1 1 2\r\n"].map(Vec::from));
    for header in headers {
        let mut client = proxy.connect().await;
        let response = client.ask([&header, GET.as_bytes()].concat()).await;
        assert_eq!(response.status(), 200);
        assert_eq!(echo.last().header("x-forwarded-for"), Some("127.0.0.1"));
    }

    let mut client = proxy.connect().await;
    client
        .send([&v2(0x21, 0x11, 0), GET.as_bytes()].concat())
        .await;
    client.closed().await;
}

#[tokio::test]
async fn chunk_extensions_may_take_16_kib_in_all() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let chunk = format!("1;{}\r\nx\r\n", "e".repeat(1000));
    for (chunks, status) in [(16, 200), (17, 400)] {
        let request = format!("{CHUNKED_POST}{}0\r\n\r\n", chunk.repeat(chunks));
        assert_eq!(proxy.connect().await.ask(request).await.status(), status);
    }
}

/// The client closes its half, and the upstream answers once the proxy has had time to notice.
async fn assert_answers_half_closed(mut client: Conn, upstream: &mut RawUpstream, size: usize) {
    client.send(GET).await;
    client.finish().await;
    let mut server = upstream.accept().await;
    server.request().await;
    let head = format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {size}\r\n\r\n");
    let answer = async {
        for part in [head.into_bytes(), noise(size)] {
            tokio::time::sleep(Duration::from_millis(200)).await;
            server.send(part).await;
        }
    };
    let (response, ()) = tokio::join!(client.response(), answer);
    assert!(response.body == noise(size));
    client.closed().await;
}

#[tokio::test]
async fn half_close_answers_a_client_that_has_stopped_sending() {
    let (authority, mut upstream) = (Authority::generate(), RawUpstream::start());
    let settings = format!("half_close = true\n{LISTENER}half_close = true\n");
    let proxy = start_tls(&authority, &(settings + &pool([&upstream], ""))).await;
    // The longer one is spliced.
    for size in [10, 1 << 20] {
        let client = Conn::connect(proxy.listeners[1]).await;
        assert_answers_half_closed(client, &mut upstream, size).await;
    }
    let client = connect_tls(&proxy, &authority, &[]).await;
    assert_answers_half_closed(client, &mut upstream, 10).await;
}

#[tokio::test]
async fn with_half_close_a_reset_or_a_cut_body_still_cancels() {
    let mut rig = Rig::with(&format!("{LISTENER}half_close = true\n"), "").await;
    let (client, mut server) = rig.get().await;
    client.reset();
    server.closed().await;

    let (mut client, mut server) = rig.open(CHUNKED_POST).await;
    server.head().await;
    client.finish().await;
    server.closed().await;
}

#[tokio::test]
async fn title_case_headers_spells_every_responses_headers_so() {
    let echo = Echo::start("a");
    let listeners = format!("{LISTENER}title_case_headers = true\n{LISTENER}");
    let proxy = Ringway::start(&(listeners + &pool([&echo], ""))).await;
    for (request, name) in [
        (GET, "Served-By"),
        ("GET / HTTP/1.1\r\n\r\n", "Proxy-Status"),
        ("GET / HTTP/1.1\r\nbroken\r\n\r\n", "Content-Length"),
    ] {
        for (address, spelling) in proxy.listeners.iter().zip([name, &name.to_lowercase()]) {
            let response = Conn::connect(*address).await.ask(request).await;
            let is_spelt_so = response.headers.iter().any(|(name, _)| name == spelling);
            assert!(is_spelt_so, "{response:?}");
        }
    }
}
