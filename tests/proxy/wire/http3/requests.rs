//! A request fares on HTTP/3 as on the other versions.

use std::time::Duration;

use h2::Reason;
use h3::error::Code;

use super::client::{Edge, H3Client, body, reset_code, response, send};
use crate::http2::trailer;
use crate::support::{
    CHUNKED_REPLY, Conn, Echo, H2Upstream, RawUpstream, TlsClient, h2_send, key_preferring, named,
    noise, pool, within,
};

#[tokio::test]
async fn a_request_is_placed_forwarded_logged_and_counted() {
    let echoes = Echo::many(["a", "b", "c"]);
    let edge = Edge::start(&pool(&echoes, "")).await;
    let (client, mut tcp) = (edge.connect().await, edge.connect_tcp().await);
    for key in 0..20 {
        let headers = [("key", &*key.to_string())];
        let over_tcp = tcp.get("/", &headers).await;
        assert_eq!(
            client.get("/", &headers).await.upstream(),
            over_tcp.upstream()
        );
    }

    let key = key_preferring(&["b", "a", "c"]);
    let headers = [
        ("key", &*key),
        ("cookie", "a=1"),
        ("cookie", "b=2"),
        ("x-forwarded-for", "127.0.0.9"),
    ];
    let answer = client.get("//a%2f?q", &headers).await;
    assert!(answer.header("date").unwrap().ends_with(" GMT"));
    let request = echoes[1].last();
    assert_eq!(request.line, "GET //a%2f?q HTTP/1.1");
    for (name, value) in [
        ("host", "a.test"),
        ("cookie", "a=1; b=2"),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-forwarded-proto", "https"),
    ] {
        assert_eq!(request.header(name), Some(value));
    }
    let line = edge.proxy.stdout.wait_for("//a%2f?q").await;
    assert!(line.contains("HTTP/3.0"), "{line}");
    assert_eq!(edge.metric("ringway_http3_requests_total").await, 21);
    assert_eq!(edge.metric("ringway_http3_connections").await, 1);
    assert_eq!(edge.metric("ringway_client_connections").await, 2);
}

#[tokio::test]
async fn alt_svc_names_the_port_that_the_client_asked_for() {
    let mut upstream = RawUpstream::start();
    let other = "[[listeners]]\naddress = '127.0.0.1:0'\n";
    let edge = Edge::start(&(other.to_owned() + &pool([&upstream], ""))).await;
    let mut tcp = edge.connect_tcp().await;
    for (host, port) in [("a.test", 443), ("a.test:8443", 8443), ("[::1]:444", 444)] {
        let refused = tcp
            .ask(format!("GET * HTTP/1.1\r\nHost: {host}\r\n\r\n"))
            .await;
        let expected = format!("h3=\":{port}\"; ma=86400");
        assert_eq!(refused.header("alt-svc"), Some(&*expected));
    }

    tcp.begin("GET", "/", &[], b"").await;
    let mut server = upstream.accept().await;
    server.request().await;
    server
        .send("HTTP/1.1 204 OK\r\nAlt-Svc: clear\r\n\r\n")
        .await;
    assert_eq!(tcp.response().await.header("alt-svc"), Some("clear"));

    let mut plain = Conn::connect(edge.proxy.listeners[1]).await;
    assert_eq!(plain.get("*", &[]).await.header("alt-svc"), None);
}

#[tokio::test]
async fn a_session_is_learnt_and_a_body_is_read_for_its_key() {
    let (mut issuer, other) = (RawUpstream::start(), Echo::start("b"));
    let upstreams = [named("a", &issuer, ""), other.to_string()];
    let settings = "key = ['cookie:sid', 'json:user']\nsessions = true";
    let edge = Edge::start(&pool(upstreams, settings)).await;
    let client = edge.connect().await;
    let login = format!(r#"{{"user":"{}"}}"#, key_preferring(&["a", "b"]));
    let cookie = format!("sid={}", key_preferring(&["b", "a"]));
    let serve = async {
        let mut server = issuer.accept().await;
        assert_eq!(server.request().await.text(), login);
        (server.send(format!("HTTP/1.1 204 OK\r\nSet-Cookie: {cookie}\r\n\r\n"))).await;
        server.request().await;
        server.reply("known").await;
    };
    let visit = async {
        let json = [("content-type", "application/json")];
        client.call("POST", "/", &json, login.as_bytes()).await;
        assert_eq!(
            client.get("/", &[("cookie", &cookie)]).await.text(),
            "known"
        );
    };
    tokio::join!(serve, visit);
}

#[tokio::test]
async fn a_body_is_framed_upstream_as_the_client_meant_it() {
    let echo = Echo::start("a");
    let edge = Edge::start(&pool([&echo], "")).await;
    let client = edge.connect().await;
    let framing = || {
        let request = echo.last();
        ["content-length", "transfer-encoding"].map(|name| request.header(name).map(str::to_owned))
    };
    let long = noise(1_500_000);
    let sized = client.call("PUT", "/", &[("content-length", "1500000")], &long);
    assert!(sized.await.body == long);
    assert_eq!(framing(), [Some("1500000".into()), None]);
    assert!(client.call("DELETE", "/", &[], &long).await.body == long);
    assert_eq!(framing(), [None, Some("chunked".into())]);

    // The end of a stream may come in a later packet than its head.
    let empty = [("content-length", "0")];
    for (method, headers, length) in [("GET", &[][..], None), ("POST", &empty, Some("0".into()))] {
        let mut stream = client.open(method, "/", headers).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
        stream.finish().await.unwrap();
        assert_eq!(response(&mut stream).await.unwrap().status(), 200);
        assert_eq!(framing(), [length, None]);
    }
}

#[tokio::test]
async fn both_directions_stream_at_once_and_end_with_trailers() {
    let mut upstream = H2Upstream::start();
    let edge = Edge::start(&pool([&upstream], "protocol = 'http2'")).await;
    let client = edge.connect().await;
    let mut stream = client.open("POST", "/", &[("te", "trailers")]).await;
    // The upstream speaks first, and far more than the client, which is not reading, has room for.
    let mut call = upstream.accept().await;
    let (mut download, long) = (call.head(200, &[], false), noise(3 << 20));
    download.send_data(long.clone().into(), false).unwrap();
    download.send_trailers(trailer("grpc-status", "0")).unwrap();
    let upload = async {
        send(&mut stream, &long).await;
        stream.send_trailers(trailer("x-sum", "1")).await.unwrap();
        stream.finish().await.unwrap();
    };
    let ((), request) = tokio::join!(upload, call.message());
    assert!(request.body == long && request.trailer("x-sum") == Some("1"));

    let neighbour = async { upstream.accept().await.reply("unhindered") };
    assert_eq!(
        tokio::join!(client.get("/", &[]), neighbour).0.text(),
        "unhindered"
    );
    let answer = response(&mut stream).await.unwrap();
    assert!(answer.body == long && answer.trailer("grpc-status") == Some("0"));
}

#[tokio::test]
async fn cuts_and_cancellations_cross_both_ways() {
    let mut upstream = RawUpstream::start();
    let edge = Edge::start(&pool([&upstream], "")).await;
    let client = edge.connect().await;
    let mut stream = client.begin().await;
    let mut server = upstream.accept().await;
    server.request().await;
    server.send(format!("{CHUNKED_REPLY}4\r\nhalf\r\n")).await;
    drop(server);
    assert_eq!(
        reset_code(response(&mut stream).await),
        Code::H3_INTERNAL_ERROR
    );

    for has_head in [false, true] {
        let mut stream = client.begin().await;
        let mut server = upstream.accept().await;
        server.request().await;
        if has_head {
            server.send(CHUNKED_REPLY).await;
            within("a head", stream.recv_response()).await.unwrap();
        }
        stream.stop_sending(Code::H3_REQUEST_CANCELLED);
        server.closed().await;
    }

    let mut stream = client.open("POST", "/", &[]).await;
    send(&mut stream, b"half").await;
    let mut server = upstream.accept().await;
    server.head().await;
    assert_eq!(server.chunk().await, b"half");
    stream.stop_stream(Code::H3_NO_ERROR);
    server.closed().await;

    let _stream = client.begin().await;
    let mut server = upstream.accept().await;
    server.request().await;
    client.quic.close(0x100_u32.into(), b"");
    server.closed().await;
}

#[tokio::test]
async fn an_http2_upstreams_reset_code_is_translated() {
    let mut upstream = H2Upstream::start();
    let edge = Edge::start(&pool([&upstream], "protocol = 'http2'")).await;
    let client = edge.connect().await;
    let mut stream = client.begin().await;
    upstream.accept().await.respond.send_reset(Reason::CANCEL);
    assert_eq!(
        reset_code(response(&mut stream).await),
        Code::H3_REQUEST_CANCELLED
    );

    let mut stream = client.begin().await;
    let mut download = upstream.accept().await.head(200, &[], false);
    assert!(h2_send(&mut download, b"half").await);
    within("a head", stream.recv_response()).await.unwrap();
    download.send_reset(Reason::ENHANCE_YOUR_CALM);
    assert_eq!(reset_code(body(&mut stream).await), Code::H3_EXCESSIVE_LOAD);
}

#[tokio::test]
async fn a_refusal_in_mid_upload_is_whole_and_the_upload_is_then_stopped() {
    let echo = Echo::start("a");
    let edge = Edge::with("[limits]\nmax_body_size = '1KiB'", &pool([&echo], "")).await;
    let client = edge.connect().await;
    let mut stream = client.open("POST", "/", &[]).await;
    send(&mut stream, &noise(2000)).await;
    assert_eq!(response(&mut stream).await.unwrap().status(), 413);
    let stopped = within("a stop", async {
        loop {
            tokio::time::sleep(Duration::from_millis(20)).await;
            stream.send_data("more".into()).await?;
        }
    });
    assert_eq!(reset_code(stopped.await), Code::H3_NO_ERROR);
    assert!(echo.seen().requests.is_empty());
}

#[tokio::test]
async fn a_response_loses_the_headers_that_http3_forbids_and_head_has_no_body() {
    let mut upstream = RawUpstream::start();
    let edge = Edge::start(&pool([&upstream], "")).await;
    let client = edge.connect().await;
    let serve = async {
        let mut server = upstream.accept().await;
        server.request().await;
        let head = "HTTP/1.1 426 No\r\nUpgrade: websocket\r\nContent-Length: 7\r\n\r\n";
        server.send(head).await;
    };
    let (answer, ()) = tokio::join!(client.call("HEAD", "/", &[], b""), serve);
    assert_eq!((answer.status(), answer.header("upgrade")), (426, None));
    assert_eq!(
        (answer.header("content-length"), &*answer.text()),
        (Some("7"), "")
    );
}

#[tokio::test]
async fn a_response_that_nobody_reads_ends_after_stream_timeout() {
    let mut upstream = RawUpstream::start();
    let edge = Edge::start(&pool([&upstream], "stream_timeout = '2s'")).await;
    let client = edge.connect().await;
    let mut stream = client.begin().await;
    let mut server = upstream.accept().await;
    server.request().await;
    server
        .send("HTTP/1.1 200 OK\r\nContent-Length: 1000000000\r\n\r\n")
        .await;
    assert!(
        within("a close", server.try_send(&vec![0; 64 << 20]))
            .await
            .is_err()
    );
    assert_eq!(
        reset_code(response(&mut stream).await),
        Code::H3_REQUEST_CANCELLED
    );
}

#[tokio::test]
async fn client_ca_admits_only_its_clients_and_the_upstream_learns_which() {
    let echo = Echo::start("a");
    let edge = Edge::start(&format!("client_ca = 'ca.pem'\n{}", pool([&echo], ""))).await;
    let address = edge.proxy.listeners[0];
    // A client finishes its side of the handshake before it is judged.
    if let Ok(stranger) = H3Client::connect(address, edge.tls()).await {
        within("a close", stranger.quic.closed()).await;
    }
    edge.proxy.stderr.wait_for("tls_handshake").await;

    let identity = edge.authority.issue(&["client.test"]);
    let tls = TlsClient::new(&edge.authority, &["h3"], Some(&identity));
    let client = H3Client::connect(address, tls).await.unwrap();
    assert_eq!(client.get("/", &[]).await.status(), 200);
    let over_quic = echo.last().header("client-cert").unwrap().to_owned();
    let tls = TlsClient::new(&edge.authority, &[], Some(&identity));
    let mut tcp = tls.secure(edge.proxy.connect().await, "a.test").await;
    tcp.get("/", &[]).await;
    assert_eq!(echo.last().header("client-cert"), Some(&*over_quic));
}
