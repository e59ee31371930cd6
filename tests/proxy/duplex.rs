//! An upload and its response each move whatever the other does.

use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;

use crate::http2::before;
use crate::support::{
    CHUNKED_POST, Conn, H2Client, H2Upstream, Port, Rig, Ringway, h2_send, noise, pool,
};

/// More than the socket buffers of both directions hold together.
const LONG: usize = 24 << 20;

const ACCEPTED: &str = "HTTP/1.1 202 Accepted\r\nContent-Length: 2\r\n\r\nok";

fn post(length: usize) -> String {
    format!("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: {length}\r\n\r\n")
}

/// Sends each request's body back as it comes, and reads whether or not it can write.
async fn echo(mut conn: Conn) {
    let Ok(request) = conn.try_head().await else {
        return;
    };
    let framing = match request.header("content-length") {
        Some(length) => format!("Content-Length: {length}"),
        None => "Transfer-Encoding: chunked".to_owned(),
    };
    conn.send(format!("HTTP/1.1 200 OK\r\n{framing}\r\n\r\n"))
        .await;
    let (mut reader, mut writer) = tokio::io::split(conn.into_io());
    let (sender, mut pieces) = mpsc::unbounded_channel();
    let read = async move {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = reader.read(&mut buffer).await {
            let _ = sender.send(buffer[..count].to_vec());
        }
    };
    let write = async {
        while let Some(piece) = pieces.recv().await {
            let _ = writer.write_all(&piece).await;
        }
    };
    tokio::join!(read, write);
}

#[tokio::test]
async fn a_client_may_send_everything_before_it_reads() {
    let (port, body) = (Port::reserve(), noise(LONG));
    let _serving = port.serve(None, echo);
    for is_chunked in [false, true] {
        let proxy = Ringway::start(&pool([&port], "")).await;
        let mut client = proxy.connect().await;
        client
            .send(if is_chunked {
                CHUNKED_POST.into()
            } else {
                post(LONG)
            })
            .await;
        let mut response = client.head().await;
        if is_chunked {
            client.send_chunk(&body).await;
            client.send("0\r\n\r\n").await;
        } else {
            client.send(&body).await;
        }
        client.try_body(&mut response).await.unwrap();
        assert!(response.body == body);
    }
}

#[tokio::test]
async fn an_http2_client_may_send_everything_before_it_reads() {
    let mut upstream = H2Upstream::start();
    let (_proxy, client) = before(&upstream, "").await;
    let (response, mut upload) = client.open("POST", "/", &[], false).await;
    let (mut stream, body) = (upstream.accept().await, noise(4 << 20));
    let mut answer = stream.head(200, &[], false);
    answer.send_data(body.clone().into(), true).unwrap();
    let send = async {
        assert!(h2_send(&mut upload, &body).await);
        upload.send_data(Bytes::new(), true).unwrap();
    };
    assert!(tokio::join!(send, stream.message()).1.body == body);
    assert!(H2Client::response(response).await.unwrap().body == body);
}

#[tokio::test]
async fn an_upstream_that_accepts_halfway_still_gets_the_whole_upload() {
    // The longer one is spliced.
    for length in [2000, 2 << 20] {
        let (mut rig, body) = (Rig::start("").await, noise(length));
        let (first, second) = body.split_at(length / 2);
        let (mut client, mut server) = rig.open(post(length)).await;
        server.head().await;
        tokio::join!(client.send(first), server.bytes(first.len()));
        server.send(ACCEPTED).await;
        let response = client.response().await;
        assert_eq!(
            (response.status(), response.header("connection")),
            (202, None)
        );
        assert!(tokio::join!(client.send(second), server.bytes(second.len())).1 == second);
        let line = rig.proxy.stdout.wait_for(" 202 ").await;
        assert!(line.contains(&format!("bytes_in={length} ")), "{line}");

        // Both connections go on.
        client.begin("GET", "/next", &[], b"").await;
        assert_eq!(server.request().await.target(), "/next");
        server.reply("next").await;
        assert_eq!(client.response().await.text(), "next");
    }
}

#[tokio::test]
async fn an_http2_upload_outlasts_its_accepted_response() {
    let mut upstream = H2Upstream::start();
    let (_proxy, client) = before(&upstream, "").await;
    let (response, mut upload) = client.open("POST", "/", &[], false).await;
    let mut stream = upstream.accept().await;
    stream.head(202, &[], true);
    assert_eq!(H2Client::response(response).await.unwrap().status(), 202);
    upload.send_data("late".into(), true).unwrap();
    assert_eq!(stream.message().await.text(), "late");
}

#[tokio::test]
async fn an_upload_behind_its_response_ends_with_its_client_or_by_stream_timeout() {
    for (settings, leaves) in [("", true), ("stream_timeout = '300ms'", false)] {
        for length in [2000, 2 << 20] {
            let mut rig = Rig::start(settings).await;
            let (mut client, mut server) = rig.open(post(length)).await;
            server.head().await;
            server.send(ACCEPTED).await;
            client.response().await;
            if leaves {
                client.finish().await;
            }
            server.closed().await;
            client.closed().await;
            (rig.proxy
                .wait_upstream(&rig.upstream.address, "in_flight", 0))
            .await;
        }
    }
}
