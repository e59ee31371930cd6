//! TLS towards clients and towards upstreams.

use crate::support::{
    Authority, Conn, Echo, H2Client, H2Upstream, Port, RawUpstream, Ringway, Setup, TlsClient, pool,
};

const LISTENER: &str = "[[listeners]]\naddress = '127.0.0.1:0'\n";

/// A TLS listener for `example.test`, with `ca.pem` beside it.
pub fn setup(ca: &Authority, listener_settings: &str, rest: &str) -> Setup {
    let certificates = "certificates = [{ cert = 'site.pem', key = 'site.key' }]";
    let setup = Setup::new(&format!(
        "{rest}\n{LISTENER}{certificates}\n{listener_settings}\n"
    ));
    install(&setup, ca, "site", &["example.test"]);
    setup.file("ca.pem", ca.pem())
}

/// Writes `FILE.pem` and `FILE.key`, and returns the certificate.
fn install(setup: &Setup, ca: &Authority, file: &str, names: &[&str]) -> Vec<u8> {
    let identity = ca.issue(names);
    setup.write(&format!("{file}.pem"), identity.cert.pem());
    setup.write(&format!("{file}.key"), identity.key.serialize_pem());
    identity.cert.der().to_vec()
}

async fn presented(proxy: &Ringway, client: &TlsClient, name: &str) -> Vec<u8> {
    let secured = client.handshake(proxy.connect().await, name).await;
    secured.expect(name).certificate.to_vec()
}

/// Whether a GET gets an answer. TLS 1.3 reports a refused client only after the handshake.
async fn is_served(proxy: &Ringway, client: &TlsClient) -> bool {
    let Ok(mut secured) = client
        .handshake(proxy.connect().await, "example.test")
        .await
    else {
        return false;
    };
    let _ = secured
        .conn
        .try_send(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
        .await;
    secured.conn.try_response().await.is_ok()
}

#[tokio::test]
async fn alpn_chooses_the_version_and_upstreams_hear_https() {
    let (echo, ca) = (Echo::start("a"), Authority::generate());
    let proxy = setup(&ca, "", &pool([&echo], "")).start().await;
    for (offer, chosen) in [
        (&["h2", "http/1.1"][..], Some("h2")),
        (&["http/1.1"], Some("http/1.1")),
        (&["http/1.0"], Some("http/1.0")),
        (&[], None),
    ] {
        let client = TlsClient::new(&ca, offer, None);
        let mut secured = client
            .handshake(proxy.connect().await, "example.test")
            .await
            .unwrap();
        assert_eq!(secured.alpn.as_deref(), chosen);
        let reply = match chosen {
            Some("h2") => {
                H2Client::over(secured.conn)
                    .await
                    .get("https://example.test/", &[])
                    .await
            }
            _ => secured.conn.get("/", &[]).await,
        };
        assert_eq!(reply.status(), 200);
        assert_eq!(echo.last().header("x-forwarded-proto"), Some("https"));
    }
}

#[tokio::test]
async fn a_close_delimited_reply_ends_with_close_notify() {
    let (mut upstream, ca) = (RawUpstream::start(), Authority::generate());
    let proxy = setup(&ca, "", &pool([&upstream], "")).start().await;
    let mut client = TlsClient::new(&ca, &[], None)
        .secure(proxy.connect().await, "example.test")
        .await;
    client.send("GET / HTTP/1.0\r\n\r\n").await;
    let mut server = upstream.accept().await;
    server.request().await;
    server.send("HTTP/1.1 200 OK\r\n\r\nwhole").await;
    server.finish().await;
    assert_eq!(client.response().await.text(), "whole");
}

#[tokio::test]
async fn sni_chooses_exact_then_wildcard_then_the_first() {
    let (echo, ca) = (Echo::start("a"), Authority::generate());
    let files =
        ["first", "wild", "exact"].map(|f| format!("{{ cert = '{f}.pem', key = '{f}.key' }}"));
    let config = format!(
        "{LISTENER}certificates = [{}]{}",
        files.join(", "),
        pool([&echo], "")
    );
    let setup = Setup::new(&config);
    let first = install(&setup, &ca, "first", &["first.test", "127.0.0.1"]);
    let wild = install(&setup, &ca, "wild", &["*.example.test"]);
    let exact = install(&setup, &ca, "exact", &["other.test", "api.example.test"]);
    let proxy = setup.start().await;

    let client = TlsClient::new(&ca, &[], None);
    for (name, expected) in [
        ("first.test", &first),
        ("www.example.test", &wild),
        ("API.example.test", &exact),
        ("other.test", &exact),
        ("127.0.0.1", &first),
    ] {
        assert!(
            presented(&proxy, &client, name).await == *expected,
            "{name}"
        );
    }
    let unknown = client
        .handshake(proxy.connect().await, "a.b.example.test")
        .await;
    let complaint = unknown.err().expect("no certificate fits").to_string();
    assert!(complaint.contains("first.test"), "{complaint}");
}

#[tokio::test]
async fn client_certificates_are_required_from_the_named_authority() {
    let (echo, ca, stranger) = (
        Echo::start("a"),
        Authority::generate(),
        Authority::generate(),
    );
    let proxy = setup(&ca, "client_ca = 'ca.pem'", &pool([&echo], ""))
        .start()
        .await;
    for (identity, served) in [
        (None, false),
        (Some(stranger.issue(&["me"])), false),
        (Some(ca.issue(&["me"])), true),
    ] {
        let client = TlsClient::new(&ca, &[], identity.as_ref());
        assert_eq!(is_served(&proxy, &client).await, served);
    }
    assert_eq!(echo.seen().requests.len(), 1);
}

#[tokio::test]
async fn plain_text_on_a_tls_port_harms_nobody() {
    let (echo, ca) = (Echo::start("a"), Authority::generate());
    let proxy = setup(&ca, "", &pool([&echo], "")).start().await;
    let mut plain = proxy.connect().await;
    plain.begin("GET", "/", &[], b"").await;
    plain.rest().await;
    assert!(echo.seen().requests.is_empty());
    assert!(is_served(&proxy, &TlsClient::new(&ca, &[], None)).await);
}

#[tokio::test]
async fn a_plain_listener_redirects_to_https() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&format!(
        "{LISTENER}redirect_to_https = true{}",
        pool([&echo], "")
    ))
    .await;
    for (host, location) in [
        ("example.test:8080", "https://example.test/a%20b?c"),
        ("[::1]:8080", "https://[::1]/a%20b?c"),
    ] {
        let reply = proxy
            .connect()
            .await
            .call("POST", "/a%20b?c", &[("Host", host)], b"x")
            .await;
        assert_eq!(
            (reply.status(), reply.header("location")),
            (308, Some(location))
        );
    }
    assert_eq!(
        proxy
            .connect()
            .await
            .ask("GET / HTTP/1.0\r\n\r\n")
            .await
            .status(),
        400
    );
    assert!(echo.seen().requests.is_empty());
}

#[tokio::test]
async fn sighup_brings_new_certificates_and_keeps_old_connections() {
    let (echo, ca) = (Echo::start("a"), Authority::generate());
    let mut proxy = setup(&ca, "", &pool([&echo], "")).start().await;
    let client = TlsClient::new(&ca, &[], None);
    let mut open = client.secure(proxy.connect().await, "example.test").await;

    let renewed = install(&proxy.setup, &ca, "site", &["example.test"]);
    assert!(proxy.hang_up().await.contains("reloaded"));
    assert!(presented(&proxy, &client, "example.test").await == renewed);
    assert_eq!(open.get("/", &[]).await.status(), 200);

    proxy.allow_error("");
    proxy
        .setup
        .write("site.pem", ca.issue(&["example.test"]).cert.pem());
    assert!(proxy.hang_up().await.contains("reload failed"));
    assert!(presented(&proxy, &client, "example.test").await == renewed);
}

#[tokio::test]
async fn a_key_that_does_not_match_fails_check() {
    let ca = Authority::generate();
    let setup = setup(&ca, "", &pool([Port::reserve()], ""));
    assert!(setup.command(&["check"]).await.status.success());
    setup.write("site.key", ca.issue(&["example.test"]).key.serialize_pem());
    let output = setup.command(&["check"]).await;
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("site.key"));
}

#[tokio::test]
async fn upstream_tls_verifies_the_authority_and_the_name() {
    let (ca, stranger) = (Authority::generate(), Authority::generate());
    let port = Port::reserve();
    let identity = ca.issue(&["api.internal"]);
    let _serving = port.serve(Some(identity.server(&[], None)), async |mut conn: Conn| {
        while conn.try_request().await.is_ok() {
            conn.reply("secret").await;
        }
    });
    for (tls, status) in [
        ("{ ca = 'ca.pem', server_name = 'api.internal' }", 200),
        ("{ ca = 'ca.pem', server_name = 'other.internal' }", 502),
        ("{ ca = 'ca.pem' }", 502),
        ("{ ca = 'stranger.pem', server_name = 'api.internal' }", 502),
        ("{ server_name = 'api.internal' }", 502),
        ("true", 502),
    ] {
        let setup = Setup::new(&pool([&port], &format!("tls = {tls}")))
            .file("ca.pem", ca.pem())
            .file("stranger.pem", stranger.pem());
        let system_roots = setup.path("stranger.pem");
        let proxy = setup
            .env("SSL_CERT_FILE", system_roots.to_str().unwrap())
            .start()
            .await;
        assert_eq!(proxy.get("/", &[]).await.status(), status, "{tls}");
    }
}

#[tokio::test]
async fn upstream_tls_presents_our_certificate_and_is_kept_alive() {
    let ca = Authority::generate();
    let server = ca
        .issue(&["127.0.0.1"])
        .server(&["h2", "http/1.1"], Some(&ca));
    let mut upstream = RawUpstream::on(Port::reserve(), Some(server));
    let tls = "tls = { ca = 'ca.pem', cert = 'me.pem', key = 'me.key' }";
    let setup = Setup::new(&pool([&upstream], tls)).file("ca.pem", ca.pem());
    install(&setup, &ca, "me", &["proxy"]);
    let proxy = setup.start().await;

    let mut client = proxy.connect().await;
    client.begin("GET", "/", &[], b"").await;
    let mut server = upstream.accept().await;
    server.request().await;
    server.reply("one").await;
    assert_eq!(client.response().await.text(), "one");

    let body = crate::support::noise(2_000_000);
    let (_, request) = tokio::join!(client.begin("PUT", "/", &[], &body), server.request());
    assert!(request.body == body);
    server.reply("two").await;
    assert_eq!(client.response().await.text(), "two");
}

#[tokio::test]
async fn an_http2_upstream_is_reached_over_tls() {
    let ca = Authority::generate();
    let mut upstream = H2Upstream::with(100, Some(ca.issue(&["127.0.0.1"]).server(&["h2"], None)));
    let config = pool([&upstream], "protocol = 'http2'\ntls = { ca = 'ca.pem' }");
    let proxy = Setup::new(&config).file("ca.pem", ca.pem()).start().await;
    let mut client = proxy.connect().await;
    client.begin("GET", "/a", &[], b"").await;
    let mut stream = upstream.accept().await;
    assert_eq!(stream.request.uri(), "https://example.test/a");
    stream.reply("ok");
    assert_eq!(client.response().await.text(), "ok");
}
