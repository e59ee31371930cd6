//! HTTP/2 streams that are reset, or turned away.

use h2::Reason;

use super::frames::{Frames, RST_STREAM};
use crate::http2::before;
use crate::support::{
    Echo, H2Client, H2Upstream, NEVER_DOWN, RawUpstream, Rig, Ringway, h2_body, h2_send,
    key_preferring, named, noise, pool, within,
};

const PASSED_ON: [Reason; 5] = [
    Reason::CANCEL,
    Reason::ENHANCE_YOUR_CALM,
    Reason::INADEQUATE_SECURITY,
    Reason::INTERNAL_ERROR,
    Reason::PROTOCOL_ERROR,
];

#[tokio::test]
async fn a_reset_before_the_head_reaches_the_client_with_its_code() {
    let mut upstream = H2Upstream::start();
    let (proxy, client) = before(&upstream, "").await;
    for (reason, is_whole) in PASSED_ON.into_iter().flat_map(|r| [(r, true), (r, false)]) {
        let (response, _upload) = client.open("POST", "/", &[], is_whole).await;
        upstream.accept().await.respond.send_reset(reason);
        let error = H2Client::response(response).await.unwrap_err();
        assert_eq!(error.reason(), Some(reason));
    }

    let mut old = proxy.connect().await;
    old.begin("GET", "/", &[], b"").await;
    upstream.accept().await.respond.send_reset(Reason::CANCEL);
    assert_eq!(old.response().await.status(), 502);
}

#[tokio::test]
async fn a_reset_after_the_head_reaches_the_client_with_its_code() {
    let mut upstream = H2Upstream::start();
    let (_proxy, client) = before(&upstream, "").await;
    let misleading = [Reason::NO_ERROR, Reason::REFUSED_STREAM];
    let cases = (PASSED_ON.map(|reason| (reason, reason)).into_iter())
        .chain(misleading.map(|reason| (reason, Reason::INTERNAL_ERROR)));
    for (sent, seen) in cases {
        for is_whole in [true, false] {
            let (response, _upload) = client.open("POST", "/", &[], is_whole).await;
            let mut stream = upstream.accept().await;
            let mut download = stream.head(200, &[], false);
            assert!(h2_send(&mut download, b"half").await);
            let mut body = within("a head", response).await.unwrap().into_body();
            download.send_reset(sent);
            assert_eq!(h2_body(&mut body).await.unwrap_err().reason(), Some(seen));
        }
    }
}

#[tokio::test]
async fn a_reset_that_would_mislead_the_client_is_502() {
    let mut upstream = H2Upstream::start();
    let (_proxy, client) = before(&upstream, "").await;
    for reason in [Reason::NO_ERROR, Reason::HTTP_1_1_REQUIRED] {
        let (response, _) = client.open("POST", "/", &[], true).await;
        upstream.accept().await.respond.send_reset(reason);
        assert_eq!(H2Client::response(response).await.unwrap().status(), 502);
    }
}

#[tokio::test]
async fn a_refused_request_is_sent_again_to_the_same_upstream_without_blame() {
    let (mut owner, other) = (RawUpstream::start(), Echo::start("b"));
    let upstreams = [named("a", &owner, ""), other.to_string()];
    let proxy = Ringway::start(&(pool(upstreams, "protocol = 'http2'") + NEVER_DOWN)).await;
    let key = key_preferring(&["a", "b"]);
    for size in [0, 70_000, 1 << 20] {
        let (mut client, body) = (proxy.connect().await, noise(size));
        let serve = async {
            let mut closing = Vec::new();
            for is_goaway in [true, false, true] {
                let mut frames = Frames::accept(&mut owner).await;
                let (stream, _) = frames.request().await;
                match is_goaway {
                    true => frames.go_away(0).await,
                    false => frames.send(RST_STREAM, 0, stream, &[0, 0, 0, 7]).await,
                }
                closing.push(frames);
            }
            let mut frames = Frames::accept(&mut owner).await;
            let (stream, received) = frames.request().await;
            assert!(received == body);
            frames.go_away(stream).await;
            frames.respond(stream).await;
            frames
        };
        let headers = [("Key", &*key)];
        let (response, _open) = tokio::join!(client.call("POST", "/", &headers, &body), serve);
        assert_eq!(response.status(), 200);
    }
    let failures = proxy.counted("ringway_upstream_failures_total", "a").await;
    assert_eq!(failures, 0);
    assert!(!proxy.stderr.all().join("\n").contains("request failed"));
}

#[tokio::test]
async fn a_refused_request_that_was_too_long_to_keep_is_502() {
    let mut rig = Rig::start("protocol = 'http2'").await;
    let (mut client, body) = (rig.proxy.connect().await, noise((1 << 20) + 1));
    let refuse = async {
        let mut frames = Frames::accept(&mut rig.upstream).await;
        frames.request().await;
        frames.go_away(0).await;
        frames
    };
    let (response, _open) = tokio::join!(client.call("POST", "/", &[], &body), refuse);
    assert_eq!(response.status(), 502);
    assert!(rig.upstream.is_quiet());
}

#[tokio::test]
async fn a_request_that_is_refused_four_times_is_502() {
    let mut rig = Rig::start("protocol = 'http2'").await;
    let mut client = rig.proxy.connect().await;
    client.begin("GET", "/", &[], b"").await;
    let mut closing = Vec::new();
    for _ in 0..4 {
        let mut frames = Frames::accept(&mut rig.upstream).await;
        frames.request().await;
        frames.go_away(0).await;
        closing.push(frames);
    }
    assert_eq!(client.response().await.status(), 502);
}

#[tokio::test]
async fn a_post_that_a_goaway_covers_is_never_sent_again() {
    let mut rig = Rig::start("protocol = 'http2'").await;
    let mut client = rig.proxy.connect().await;
    client.begin("POST", "/", &[], b"once").await;
    let mut frames = Frames::accept(&mut rig.upstream).await;
    let (stream, _) = frames.request().await;
    frames.go_away(stream).await;
    drop(frames);
    assert_eq!(client.response().await.status(), 502);
    assert!(rig.upstream.is_quiet());
}

#[tokio::test]
async fn a_request_that_arrives_with_its_reset_never_reaches_an_upstream() {
    // HEADERS that end the stream: GET, http, a path from HPACK's static table, and an authority.
    let get = |stream, path| [0, 0, 6, 1, 5, 0, 0, 0, stream, 0x82, 0x86, path, 1, 1, b'a'];
    let (root, index) = (0x84, 0x85);
    let cancel = [0, 0, 4, RST_STREAM, 0, 0, 0, 0, 3, 0, 0, 0, 8];
    let opening = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

    let mut rig = Rig::start("").await;
    let mut client = rig.proxy.connect().await;
    client.send([&opening[..], &get(1, root)].concat()).await;
    let mut server = rig.upstream.accept().await;
    server.request().await;
    server.reply("!").await;
    while client.bytes(1).await != b"!" {}

    // The upstream's connection is idle, so whichever request goes first is written to it at once.
    let burst = [&get(3, index)[..], &cancel, &get(5, root)].concat();
    client.send(burst).await;
    assert_eq!(server.request().await.line, "GET / HTTP/1.1");
}
