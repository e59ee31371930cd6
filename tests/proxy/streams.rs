//! Bodies that flow: flushing, back-pressure, cuts and cancellation.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::support::{CHUNKED_POST, CHUNKED_REPLY, Conn, Echo, Rig, Ringway, Signal, noise, pool};

/// Far more than the socket buffers along the way can hold.
const FLOOD: usize = 256 << 20;

/// Writes chunks until a write stalls, and returns how much went.
async fn fill(conn: &mut Conn) -> usize {
    let data = vec![0; 1 << 20];
    let mut sent = 0;
    while sent < FLOOD
        && timeout(Duration::from_millis(500), conn.send_chunk(&data))
            .await
            .is_ok()
    {
        sent += data.len();
    }
    sent
}

#[tokio::test]
async fn the_head_and_each_event_are_flushed_at_once() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig.get().await;
    server.send(CHUNKED_REPLY).await;
    assert_eq!(client.head().await.status(), 200);
    for event in ["data: 1\n\n", "x", "data: 3\n\n"] {
        server.send_chunk(event).await;
        assert_eq!(client.chunk().await, event.as_bytes());
    }
    server.send("100\r\npart of a chunk").await;
    assert_eq!(client.chunk().await, b"part of a chunk");
}

#[tokio::test]
async fn sized_and_close_delimited_bodies_are_flushed_too() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig.get().await;
    server
        .send("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n")
        .await;
    assert_eq!(client.head().await.header("content-length"), Some("9"));
    server.send("a").await;
    assert_eq!(client.bytes(1).await, b"a");

    let (mut client, mut server) = rig.get().await;
    server.send("HTTP/1.1 200 OK\r\n\r\n").await;
    client.head().await;
    server.send("b").await;
    assert_eq!(client.chunk().await, b"b");
}

#[tokio::test]
async fn both_directions_stream_at_once() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig.open(CHUNKED_POST).await;
    server.head().await;
    server.send(CHUNKED_REPLY).await;
    client.head().await;
    for word in ["one", "two", "three"] {
        client.send_chunk(word).await;
        let heard = server.chunk().await;
        server.send_chunk(heard).await;
        assert_eq!(client.chunk().await, word.as_bytes());
    }
    client.send("0\r\n\r\n").await;
    assert_eq!(server.bytes(5).await, b"0\r\n\r\n");
    server.send("0\r\n\r\n").await;
    assert_eq!(client.bytes(5).await, b"0\r\n\r\n");
}

#[tokio::test]
async fn no_timeout_is_a_total_deadline() {
    let limits = "[limits]\nheader_timeout = '1s'\nidle_timeout = '1s'";
    let mut rig = Rig::with(limits, "response_timeout = '1s'\nstream_timeout = '1s'").await;
    let (mut client, mut server) = rig.open(CHUNKED_POST).await;
    server.head().await;
    for _ in 0..15 {
        sleep(Duration::from_millis(100)).await;
        client.send_chunk("up").await;
        assert_eq!(server.chunk().await, b"up");
    }
    client.send("0\r\n\r\n").await;
    server.send(CHUNKED_REPLY).await;
    assert_eq!(client.head().await.status(), 200);
    for _ in 0..15 {
        sleep(Duration::from_millis(100)).await;
        server.send_chunk("down").await;
        assert_eq!(client.chunk().await, b"down");
    }
}

#[tokio::test]
async fn a_long_poll_is_not_an_idle_connection() {
    let limits = "[limits]\nheader_timeout = '500ms'\nidle_timeout = '500ms'";
    let mut rig = Rig::with(limits, "stream_timeout = '500ms'").await;
    let (mut client, mut server) = rig.get().await;
    sleep(Duration::from_millis(1500)).await;
    server.reply("news").await;
    assert_eq!(client.response().await.text(), "news");
}

#[tokio::test]
async fn bodies_of_every_size_arrive_intact() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let mut client = proxy.connect().await;
    for len in [1, 4095, 16_384, 65_535, 65_536, 65_537, 5_000_000] {
        let body = noise(len);
        assert!(
            client.call("PUT", "/", &[], &body).await.body == body,
            "{len}"
        );
        client.send(CHUNKED_POST).await;
        for chunk in body.chunks(7001) {
            client.send_chunk(chunk).await;
        }
        assert!(client.ask("0\r\n\r\n").await.body == body, "{len}");
    }
    assert_eq!(echo.seen().connections, 1);
}

#[tokio::test]
async fn a_slow_reader_holds_back_the_writer() {
    let mut rig = Rig::start("").await;
    let (_client, mut server) = rig.get().await;
    server.send(CHUNKED_REPLY).await;
    assert!(fill(&mut server).await < FLOOD / 2);

    let (mut client, _server) = rig.open(CHUNKED_POST).await;
    assert!(fill(&mut client).await < FLOOD / 2);
}

#[tokio::test]
async fn a_cut_response_looks_cut() {
    let mut rig = Rig::start("").await;
    for (start, reset) in [
        ("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf", false),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n",
            false,
        ),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n0\r\n",
            false,
        ),
        ("HTTP/1.1 200 OK\r\n\r\nhalf", true),
    ] {
        let (mut client, mut server) = rig.get().await;
        server.send(start).await;
        let mut reply = client.head().await;
        if reset {
            server.reset()
        } else {
            drop(server)
        }
        assert!(client.try_body(&mut reply).await.is_err(), "{start:?}");
    }
}

#[tokio::test]
async fn a_cut_response_looks_cut_to_an_http10_client() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig.open("GET / HTTP/1.0\r\n\r\n").await;
    server.request().await;
    server.send(format!("{CHUNKED_REPLY}4\r\nhalf\r\n")).await;
    let mut reply = client.head().await;
    drop(server);
    assert!(
        client.try_body(&mut reply).await.is_err(),
        "only a reset can say so"
    );
}

#[tokio::test]
async fn a_cut_upload_looks_cut() {
    let mut rig = Rig::start("").await;
    let sized = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf";
    for start in [sized, &format!("{CHUNKED_POST}4\r\nhalf\r\n")] {
        let (client, mut server) = rig.open(start).await;
        let mut request = server.head().await;
        drop(client);
        assert!(server.try_body(&mut request).await.is_err(), "{start:?}");
    }
}

#[tokio::test]
async fn a_client_that_leaves_cancels_the_upstream_request() {
    let mut rig = Rig::start("").await;
    let (client, mut server) = rig.get().await;
    drop(client);
    server.closed().await;

    let (mut client, mut server) = rig.get().await;
    server.send(CHUNKED_REPLY).await;
    client.head().await;
    drop(client);
    server.closed().await;

    let name = &rig.upstream.address;
    rig.proxy.wait_upstream(name, "in_flight", 0).await;
}

#[tokio::test]
async fn a_client_that_leaves_behind_its_last_request_cancels_it() {
    let mut rig = Rig::start("").await;
    // Only a request that is there when the connection is accepted takes the path under test.
    rig.proxy.signal(Signal::STOP);
    let mut client = rig.proxy.connect().await;
    client.send("GET / HTTP/1.0\r\n\r\n").await;
    rig.proxy.signal(Signal::CONT);
    let mut server = rig.upstream.accept().await;
    server.request().await;
    drop(client);
    server.closed().await;
}
