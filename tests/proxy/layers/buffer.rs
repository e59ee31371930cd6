//! `buffer_requests`.

use crate::support::{CHUNKED_POST, Echo, Rig, Ringway, noise, pool};

const BUFFER: &str = "buffer_requests = '200KiB'";

#[tokio::test]
async fn a_chunked_body_within_the_size_is_sent_with_a_length_and_a_longer_one_as_it_came() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], BUFFER)).await;
    let mut client = proxy.connect().await;
    for (size, has_length) in [
        (0, true),
        (1, true),
        (200 << 10, true),
        ((200 << 10) + 1, false),
    ] {
        let body = noise(size);
        client.send(CHUNKED_POST).await;
        for chunk in body.chunks(7000) {
            client.send_chunk(chunk).await;
        }
        client.send("0\r\n\r\n").await;
        assert!(client.response().await.body == body, "{size}");
        let length = has_length.then(|| size.to_string());
        assert_eq!(echo.last().header("content-length"), length.as_deref());
    }
}

#[tokio::test]
async fn the_upstream_hears_nothing_until_the_body_is_whole() {
    let mut rig = Rig::start(BUFFER).await;
    let mut client = rig.proxy.connect().await;
    client
        .send("PUT / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n")
        .await;
    assert_eq!(client.head().await.status(), 100);
    assert!(rig.upstream.is_quiet());
    client.send("body").await;
    let request = rig.upstream.accept().await.request().await;
    assert_eq!((request.header("expect"), &*request.text()), (None, "body"));
}

#[tokio::test]
async fn a_body_that_stalls_or_is_too_large_reaches_no_upstream() {
    let limits = "[limits]\nmax_body_size = 10";
    for (timeout, chunk, status) in [("50ms", "short", 408), ("1h", "far too long", 413)] {
        let rig = Rig::with(limits, &format!("{BUFFER}\nstream_timeout = '{timeout}'")).await;
        let mut client = rig.proxy.connect().await;
        client.send(CHUNKED_POST).await;
        client.send_chunk(chunk).await;
        assert_eq!(client.response().await.status(), status);
        assert!(rig.upstream.is_quiet());
    }
}
