//! HTTP/2 on either leg, and its translation to and from HTTP/1.

use std::future::poll_fn;

use bytes::Bytes;
use h2::Reason;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::support::{
    CHUNKED_POST, CHUNKED_REPLY, Echo, H2Client, H2Upstream, Rig, Ringway, h2_send, noise, pool,
    within,
};

pub fn trailer(name: &'static str, value: &'static str) -> HeaderMap {
    HeaderMap::from_iter([(
        HeaderName::from_static(name),
        HeaderValue::from_static(value),
    )])
}

pub async fn before(upstream: &H2Upstream, settings: &str) -> (Ringway, H2Client) {
    let proxy = Ringway::start(&pool(
        [upstream],
        &format!("protocol = 'http2'\n{settings}"),
    ))
    .await;
    let client = H2Client::connect(proxy.listeners[0]).await;
    (proxy, client)
}

#[tokio::test]
async fn the_authority_becomes_the_one_host_and_malformed_fields_are_400() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let client = H2Client::connect(proxy.listeners[0]).await;
    for headers in [
        &[][..],
        &[("host", "shop.test:81")],
        &[("host", "other.test")],
    ] {
        assert_eq!(
            client
                .get("http://shop.test:81//a%2f?", headers)
                .await
                .status(),
            200
        );
        let request = echo.last();
        assert_eq!(request.line, "GET //a%2f? HTTP/1.1");
        assert_eq!(request.header("host"), Some("shop.test:81"));
        assert_eq!(request.header("x-forwarded-host"), Some("shop.test:81"));
        assert_eq!(request.header("transfer-encoding"), None);
    }
    for malformed in [("x", " a"), ("x", "a\t")] {
        let reply = client.get("http://shop.test/", &[malformed]).await;
        assert_eq!(reply.status(), 400, "{malformed:?}");
    }
    assert_eq!(
        proxy.get("/", &[]).await.status(),
        200,
        "HTTP/1 shares the port"
    );
}

#[tokio::test]
async fn the_scheme_is_not_the_clients_to_claim() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let client = H2Client::connect(proxy.listeners[0]).await;
    client.get("https://shop.test/", &[]).await;
    assert_eq!(echo.last().header("x-forwarded-proto"), Some("http"));
}

#[tokio::test]
async fn bodies_and_trailers_cross_to_an_http1_upstream() {
    let mut rig = Rig::start("").await;
    let client = H2Client::connect(rig.proxy.listeners[0]).await;
    let (response, mut upload) = client.open("POST", "/", &[], false).await;
    let mut server = rig.upstream.accept().await;
    let body = noise(3_000_000);
    let send = async {
        assert!(h2_send(&mut upload, &body).await);
        upload.send_data(Bytes::new(), false).unwrap();
        upload.send_trailers(trailer("x-sum", "1")).unwrap();
    };
    let (_, request) = tokio::join!(send, server.request());
    assert!(request.body == body);
    assert_eq!(request.trailer("x-sum"), Some("1"));

    server
        .send(format!("{CHUNKED_REPLY}2\r\nhi\r\n0\r\nX-Sum: 2\r\n\r\n"))
        .await;
    let reply = H2Client::response(response).await.unwrap();
    assert_eq!((&*reply.text(), reply.trailer("x-sum")), ("hi", Some("2")));
}

#[tokio::test]
async fn a_body_that_belies_its_length_never_completes_upstream() {
    let mut rig = Rig::start("").await;
    let client = H2Client::connect(rig.proxy.listeners[0]).await;
    for rest in ["", "and GET /hidden HTTP/1.1\r\n\r\n"] {
        let (response, mut upload) = client
            .open("POST", "/", &[("content-length", "5")], false)
            .await;
        assert!(h2_send(&mut upload, b"ab").await);
        let mut server = rig.upstream.accept().await;
        server.head().await;
        assert_eq!(server.bytes(2).await, b"ab");
        upload.send_data(rest.into(), true).unwrap();
        server.closed().await;
        assert!(H2Client::response(response).await.is_err());
    }
}

#[tokio::test]
async fn head_keeps_its_length_and_has_no_body() {
    let mut rig = Rig::start("").await;
    let client = H2Client::connect(rig.proxy.listeners[0]).await;
    let (response, _) = client.open("HEAD", "/", &[], true).await;
    let mut server = rig.upstream.accept().await;
    server.request().await;
    server
        .send("HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\n")
        .await;
    let reply = H2Client::response(response).await.unwrap();
    assert_eq!(
        (reply.header("content-length"), &*reply.text()),
        (Some("7"), "")
    );
}

#[tokio::test]
async fn cuts_and_cancellations_cross_between_versions() {
    let mut rig = Rig::start("").await;
    let client = H2Client::connect(rig.proxy.listeners[0]).await;
    let (response, _) = client.open("GET", "/", &[], true).await;
    let mut server = rig.upstream.accept().await;
    server.request().await;
    server.send(format!("{CHUNKED_REPLY}4\r\nhalf\r\n")).await;
    drop(server);
    assert!(H2Client::response(response).await.is_err());

    let (_response, mut stream) = client.open("GET", "/", &[], true).await;
    let mut server = rig.upstream.accept().await;
    server.request().await;
    stream.send_reset(Reason::CANCEL);
    server.closed().await;

    // hyper reports some resets of a request body as its ordinary end.
    for reason in [Reason::CANCEL, Reason::NO_ERROR] {
        let (_response, mut upload) = client.open("POST", "/", &[], false).await;
        assert!(h2_send(&mut upload, b"half").await);
        let mut server = rig.upstream.accept().await;
        server.head().await;
        assert_eq!(server.chunk().await, b"half");
        upload.send_reset(reason);
        server.closed().await;
    }
}

#[tokio::test]
async fn an_http1_client_reaches_an_http2_upstream() {
    let mut upstream = H2Upstream::start();
    let (proxy, _) = before(&upstream, "").await;
    let mut client = proxy.connect().await;
    let headers = [
        ("Connection", "x-hop"),
        ("X-Hop", "1"),
        ("Host", "shop.test"),
    ];
    client.begin("PUT", "//a?", &headers, b"sized").await;
    let mut stream = upstream.accept().await;
    let request = stream.message().await;
    assert_eq!(
        (request.target(), &*request.text()),
        ("http://shop.test//a?", "sized")
    );
    assert_eq!(request.header("x-hop"), None);
    assert_eq!(request.header("x-forwarded-for"), Some("127.0.0.1"));
    stream.reply("one");
    assert_eq!(client.response().await.text(), "one");

    client
        .send(format!("{CHUNKED_POST}2\r\nhi\r\n0\r\nX-Sum: 1\r\n\r\n"))
        .await;
    let mut stream = upstream.accept().await;
    assert_eq!(stream.message().await.trailer("x-sum"), Some("1"));
    stream.head(204, &[], true);
    assert_eq!(client.response().await.status(), 204);

    client.send("GET / HTTP/1.0\r\n\r\n").await;
    let mut stream = upstream.accept().await;
    assert!(stream.request.body().is_end_stream());
    stream.reply("old");
    assert_eq!(client.response().await.text(), "old");
    assert_eq!(upstream.connections(), 1);
}

#[tokio::test]
async fn a_reset_from_an_http2_upstream_looks_cut() {
    let mut upstream = H2Upstream::start();
    let (proxy, _) = before(&upstream, "").await;
    for reason in [Reason::INTERNAL_ERROR, Reason::CANCEL, Reason::NO_ERROR] {
        let mut client = proxy.connect().await;
        client.begin("GET", "/", &[], b"").await;
        let mut body = upstream.accept().await.head(200, &[], false);
        assert!(h2_send(&mut body, b"half").await);
        let mut reply = client.head().await;
        body.send_reset(reason);
        assert!(client.try_body(&mut reply).await.is_err(), "{reason}");
    }
}

#[tokio::test]
async fn further_connections_open_when_streams_run_out() {
    let mut upstream = H2Upstream::with(2, None);
    let (_proxy, client) = before(&upstream, "").await;
    let mut responses = Vec::new();
    for n in 0..9 {
        responses.push(client.open("GET", &format!("/{n}"), &[], true).await.0);
    }
    let mut held = Vec::new();
    for _ in 0..9 {
        held.push(upstream.accept().await);
    }
    assert!(upstream.connections() >= 5);
    for mut stream in held {
        let path = stream.request.uri().path().to_owned();
        stream.reply(&path);
    }
    for (n, response) in responses.into_iter().enumerate() {
        assert_eq!(
            H2Client::response(response).await.unwrap().text(),
            format!("/{n}")
        );
    }
}

#[tokio::test]
async fn unread_streams_never_stall_their_neighbours() {
    let mut upstream = H2Upstream::start();
    let (_proxy, client) = before(&upstream, "").await;
    let flood = Bytes::from(vec![0; 16 << 20]);
    let mut stalled = Vec::new();
    for _ in 0..20 {
        let (response, mut upload) = client.open("POST", "/", &[], false).await;
        upload.send_data(flood.clone(), false).unwrap();
        let mut stream = upstream.accept().await;
        let mut download = stream.head(200, &[], false);
        download.send_data(flood.clone(), false).unwrap();
        stalled.push((
            within("a head", response).await.unwrap(),
            upload,
            stream,
            download,
        ));
    }

    let body = Bytes::from(noise(8 << 20));
    let (response, mut upload) = client.open("POST", "/", &[], false).await;
    upload.send_data(body.clone(), true).unwrap();
    let mut stream = upstream.accept().await;
    let heard = stream.message().await.body;
    stream
        .head(200, &[], false)
        .send_data(heard.into(), true)
        .unwrap();
    assert!(H2Client::response(response).await.unwrap().body == body);
}

#[tokio::test]
async fn an_unread_stream_of_tiny_frames_never_kills_its_neighbours() {
    let mut upstream = H2Upstream::start();
    let (proxy, client) = before(&upstream, "").await;
    let mut neighbour = proxy.connect().await;
    neighbour.begin("POST", "/", &[], b"x").await;
    let mut waiting = upstream.accept().await;

    let (response, _) = client.open("GET", "/", &[], true).await;
    let mut tokens = upstream.accept().await.head(200, &[], false);
    // The first part uses up the client's window, so that the rest waits in the proxy.
    assert!(h2_send(&mut tokens, &[0; 200_000]).await);
    for _ in 0..20_000 {
        tokens.send_data(Bytes::from_static(b"t"), false).unwrap();
    }
    tokens.send_data(Bytes::new(), true).unwrap();
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;

    waiting.reply("alive");
    assert_eq!(neighbour.response().await.text(), "alive");
    assert_eq!(
        H2Client::response(response).await.unwrap().body.len(),
        220_000
    );
}

#[tokio::test]
async fn an_early_answer_is_whole_and_the_upload_is_then_reset_without_error() {
    let mut rig = Rig::start("").await;
    let client = H2Client::connect(rig.proxy.listeners[0]).await;
    let (response, mut upload) = client.open("POST", "/", &[], false).await;
    let mut server = rig.upstream.accept().await;
    server.head().await;
    server
        .send("HTTP/1.1 413 No\r\nContent-Length: 2\r\n\r\nno")
        .await;
    let reply = H2Client::response(response).await.unwrap();
    assert_eq!((reply.status(), &*reply.text()), (413, "no"));
    let reset = within("a reset", poll_fn(|cx| upload.poll_reset(cx))).await;
    assert_eq!(reset.unwrap(), Reason::NO_ERROR);
    server.closed().await;
}

#[tokio::test]
async fn an_http2_upstreams_early_answer_reaches_an_http1_client_whole() {
    let mut upstream = H2Upstream::start();
    let (proxy, _) = before(&upstream, "").await;
    let upload = vec![0; 8 << 20];
    for _ in 0..5 {
        let mut client = proxy.connect().await;
        // Dropping the stream resets it with NO_ERROR.
        let refuse = async {
            let mut body = upstream.accept().await.head(413, &[], false);
            body.send_data("no".into(), true).unwrap();
        };
        let (reply, ()) = tokio::join!(client.call("POST", "/", &[], &upload), refuse);
        assert_eq!((reply.status(), &*reply.text()), (413, "no"));
    }
}

#[tokio::test]
async fn an_http2_upstream_gets_no_expectation_or_upgrade_and_its_1xx_is_not_final() {
    let mut upstream = H2Upstream::start();
    let (proxy, _) = before(&upstream, "").await;
    let mut client = proxy.connect().await;
    let head = "PUT / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\
                Connection: upgrade\r\nUpgrade: websocket\r\n\r\n";
    assert_eq!(client.ask(head).await.status(), 100);
    client.send("hi").await;
    let mut stream = upstream.accept().await;
    let request = stream.message().await;
    assert_eq!(request.text(), "hi");
    assert_eq!(request.header("expect").or(request.header("upgrade")), None);
    let hint = http::Response::builder().status(103).body(()).unwrap();
    stream.respond.send_informational(hint).unwrap();
    stream.reply("final");
    assert_eq!(client.response().await.text(), "final");
}

#[tokio::test]
async fn connect_is_refused() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let client = H2Client::connect(proxy.listeners[0]).await;
    let authority = echo.address().to_string();
    let (response, _open) = client.open("CONNECT", &authority, &[], false).await;
    assert_eq!(within("a head", response).await.unwrap().status(), 501);
    assert!(echo.seen().requests.is_empty());
}

#[tokio::test]
async fn an_unread_upload_of_tiny_frames_never_kills_its_neighbours() {
    let mut upstream = H2Upstream::start();
    let (_proxy, client) = before(&upstream, "").await;
    let (_response, mut upload) = client.open("POST", "/", &[], false).await;
    let mut unread = upstream.accept().await;
    assert!(h2_send(&mut upload, &[0; 200_000]).await);
    for _ in 0..20_000 {
        upload.send_data(Bytes::from_static(b"t"), false).unwrap();
    }
    upload.send_data(Bytes::new(), true).unwrap();
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;

    let (response, _) = client.open("GET", "/", &[], true).await;
    upstream.accept().await.reply("alive");
    assert_eq!(H2Client::response(response).await.unwrap().text(), "alive");
    assert_eq!(unread.message().await.body.len(), 220_000);
}
