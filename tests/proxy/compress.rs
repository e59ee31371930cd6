//! A route's `compress`.

use std::io::Read;

use crate::support::{Conn, H2Client, Message, Rig, noise};

const ENCODINGS: [&str; 3] = ["zstd", "br", "gzip"];
const STREAM: &str =
    "HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nTransfer-Encoding: chunked\r\n";

async fn rig() -> Rig {
    Rig::with("[[routes]]\ncompress = true", "").await
}

fn text(lines: usize) -> String {
    (0..lines)
        .map(|n| format!("line {n} of a page\n"))
        .collect()
}

/// As much as `data` yields, and whether it ended as its format requires.
fn decode(encoding: &str, data: &[u8]) -> (Vec<u8>, bool) {
    let mut decoder: Box<dyn Read> = match encoding {
        "zstd" => Box::new(zstd::Decoder::new(data).unwrap()),
        "br" => Box::new(brotli::Decompressor::new(data, 4096)),
        _ => Box::new(flate2::read::GzDecoder::new(data)),
    };
    let mut decoded = Vec::new();
    let is_whole = decoder.read_to_end(&mut decoded).is_ok();
    (decoded, is_whole)
}

/// Both ends, once the upstream has read a request with these headers.
async fn open(rig: &mut Rig, method: &str, headers: &str) -> (Conn, Conn) {
    let request = format!("{method} / HTTP/1.1\r\nHost: a\r\n{headers}\r\n\r\n");
    let (client, mut server) = rig.open(request).await;
    server.request().await;
    (client, server)
}

/// What the client gets when the upstream answers with this status and these headers.
async fn relay(rig: &mut Rig, asked: &str, head: &str, body: &[u8]) -> Message {
    let (mut client, mut server) = open(rig, "GET", asked).await;
    let length = body.len();
    let head = format!("HTTP/1.1 {head}\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n");
    let reply = [head.as_bytes(), body].concat();
    tokio::join!(client.response(), server.send(reply)).0
}

#[tokio::test]
async fn text_arrives_whole_and_smaller_in_each_encoding() {
    let mut rig = rig().await;
    let head =
        "200 OK\r\nContent-Type: text/html\r\nETag: \"1\"\r\nVary: Cookie\r\nAccept-Ranges: bytes";
    for encoding in ENCODINGS {
        let (asked, mut sent) = (format!("Accept-Encoding: {encoding}"), 0);
        let bodies = [
            text(100).into_bytes(),
            text(30_000).into_bytes(),
            noise(300_000),
        ];
        for body in &bodies {
            let reply = relay(&mut rig, &asked, head, body).await;
            assert_eq!(reply.header("content-encoding"), Some(encoding));
            assert!(
                decode(encoding, &reply.body) == (body.clone(), true),
                "{encoding}"
            );
            assert!(reply.body.len() < body.len() / 4 || !body.is_ascii());
            assert_eq!(reply.header("vary"), Some("Cookie, Accept-Encoding"));
            assert_eq!(reply.header("etag"), Some("W/\"1\""));
            assert_eq!(reply.header("accept-ranges"), None);
            sent += reply.body.len();
        }
        for (metric, expected) in [
            ("responses", 3),
            ("input_bytes", bodies.iter().map(Vec::len).sum()),
            ("output_bytes", sent),
        ] {
            let metric = format!("ringway_compression_{metric}_total");
            assert_eq!(rig.proxy.counted(&metric, encoding).await, expected as u64);
        }
    }
}

#[tokio::test]
async fn what_must_not_change_passes_as_it_is() {
    let (mut rig, page) = (rig().await, text(100));
    let (gzip, html) = ("Accept-Encoding: gzip", "200 OK\r\nContent-Type: text/html");
    for (head, body) in [
        (html.to_owned(), "short"),
        ("200 OK".into(), &page),
        ("200 OK\r\nContent-Type: image/png".into(), &page),
        ("200 OK\r\nContent-Type: text/event-stream".into(), &page),
        (
            format!("{html}\r\nCache-Control: public, No-Transform"),
            &page,
        ),
        (format!("{html}\r\nContent-Encoding: br"), &page),
        (format!("{html}\r\nContent-Digest: sha-256=:YQ==:"), &page),
        (
            html.replace("200 OK", "206 Part\r\nContent-Range: bytes 0-1789/9999"),
            &page,
        ),
    ] {
        let reply = relay(&mut rig, gzip, &head, body.as_bytes()).await;
        assert_eq!(
            (&reply.text()[..], reply.header("vary")),
            (body, None),
            "{head}"
        );
    }
    let head = format!("{html}\r\nETag: \"1\"");
    for asked in [
        "Accept: */*",
        "Accept-Encoding: gzip;q=0, deflate",
        "Accept-Encoding: gzip\r\nCache-Control: no-transform",
    ] {
        let reply = relay(&mut rig, asked, &head, page.as_bytes()).await;
        assert_eq!(
            (&reply.text(), reply.header("etag")),
            (&page, Some("\"1\""))
        );
        assert_eq!(reply.header("vary"), Some("Accept-Encoding"), "{asked}");
    }
}

#[tokio::test]
async fn head_and_304_describe_what_a_get_gives() {
    let mut rig = rig().await;
    let tagged =
        "Connection: close\r\nContent-Type: text/html\r\nETag: \"1\"\r\nContent-Length: 999";
    for (method, held, status, tag, encoding) in [
        ("HEAD", "\"0\"", 200, "W/\"1\"", Some("gzip")),
        ("GET", "\"0\", W/\"1\"", 304, "W/\"1\"", None),
        ("GET", "\"1\"", 304, "\"1\"", None),
    ] {
        let asked = format!("Accept-Encoding: gzip\r\nIf-None-Match: {held}");
        let (mut client, mut server) = open(&mut rig, method, &asked).await;
        server
            .send(format!("HTTP/1.1 {status} X\r\n{tagged}\r\n\r\n"))
            .await;
        let reply = client.head().await;
        assert_eq!(reply.header("etag"), Some(tag));
        assert_eq!(reply.header("content-encoding"), encoding);
        if tag.starts_with("W/") {
            assert_eq!(reply.header("vary"), Some("Accept-Encoding"));
            assert_eq!(reply.header("content-length"), None);
        }
    }
}

#[tokio::test]
async fn each_piece_of_a_stream_can_be_read_before_the_next_is_sent() {
    let mut rig = rig().await;
    for encoding in ENCODINGS {
        let asked = format!("Accept-Encoding: {encoding}\r\nTE: trailers");
        let (mut client, mut server) = open(&mut rig, "GET", &asked).await;
        server
            .send(format!(
                "{STREAM}Connection: close\r\nTrailer: x-sum\r\n\r\n"
            ))
            .await;
        let mut reply = client.head().await;
        let (mut sent, mut received) = (Vec::new(), Vec::new());
        for piece in [
            b"a".to_vec(),
            noise(70_000),
            text(3000).into_bytes(),
            b"z".to_vec(),
        ] {
            server.send_chunk(&piece).await;
            sent.extend(piece);
            while decode(encoding, &received).0 != sent {
                received.extend(client.chunk().await);
            }
        }
        server.send("0\r\nX-Sum: 1\r\n\r\n").await;
        client.try_body(&mut reply).await.unwrap();
        received.extend(&reply.body);
        assert!(decode(encoding, &received) == (sent, true), "{encoding}");
        assert_eq!(reply.trailer("x-sum"), Some("1"));
    }
}

#[tokio::test]
async fn a_response_that_is_cut_does_not_look_whole() {
    let mut rig = rig().await;
    for encoding in ENCODINGS {
        let asked = format!("Accept-Encoding: {encoding}");
        let (mut client, mut server) = open(&mut rig, "GET", &asked).await;
        server.send(format!("{STREAM}\r\n5\r\nhello\r\n")).await;
        let mut reply = client.head().await;
        drop(server);
        assert!(client.try_body(&mut reply).await.is_err(), "{encoding}");
    }
}

#[tokio::test]
async fn every_http_version_gets_it_also_from_a_fixed_response() {
    let page = text(100);
    let route = format!("[[routes]]\ncompress = true\nrespond.body = {page:?}");
    let Rig { proxy, .. } = Rig::with(&route, "").await;
    let (mut conn, gzip) = (proxy.connect().await, [("Accept-Encoding", "gzip")]);
    let head = conn.call("HEAD", "/", &gzip, b"").await;
    assert_eq!(head.header("content-encoding"), Some("gzip"));
    let old = "GET / HTTP/1.0\r\nAccept-Encoding: gzip\r\n\r\n";
    for reply in [
        conn.get("/", &gzip).await,
        conn.ask(old).await,
        (H2Client::connect(proxy.listeners[0]).await)
            .get("/", &gzip)
            .await,
    ] {
        assert!(decode("gzip", &reply.body) == (page.clone().into_bytes(), true));
    }
}

#[tokio::test]
async fn past_a_workers_limit_responses_go_out_as_they_are() {
    let mut rig = rig().await;
    let mut start = async || {
        let (mut client, mut server) = open(&mut rig, "GET", "Accept-Encoding: gzip").await;
        server
            .send(format!("{STREAM}Connection: close\r\n\r\n"))
            .await;
        (client.head().await, client, server)
    };
    let mut streams = Vec::new();
    for _ in 0..129 {
        streams.push(start().await);
    }
    let is_compressed = |(head, ..): &(Message, _, _)| head.header("content-encoding").is_some();
    assert_eq!(
        streams.iter().position(|stream| !is_compressed(stream)),
        Some(128)
    );

    let (head, client, server) = &mut streams[0];
    server.send("0\r\n\r\n").await;
    client.try_body(head).await.unwrap();
    assert!(is_compressed(&start().await));
    let metrics = rig.proxy.admin_get("/metrics").await.text();
    assert!(metrics.contains("\nringway_compression_skips_total 1\n"));
}
