//! Streams that share an HTTP/2 connection, or a queue for one.

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::http2::before;
use crate::support::{
    Conn, Echo, H2Client, H2Upstream, Port, Ringway, h2_body, noise, pool, within,
};

/// Serves with the protocol's default windows. It answers `/small` once it has read it, and hands
/// every other request over unread.
async fn serve_small_windows(conn: Conn, unread: mpsc::UnboundedSender<Unread>) {
    let Ok(mut connection) = h2::server::handshake(conn.into_io()).await else {
        return;
    };
    while let Some(Ok((mut request, mut respond))) = connection.accept().await {
        if request.uri().path() != "/small" {
            let _ = unread.send((request, respond));
            continue;
        }
        tokio::spawn(async move {
            h2_body(request.body_mut()).await.unwrap();
            let _ = respond.send_response(http::Response::new(()), true);
        });
    }
}

type Unread = (
    http::Request<h2::RecvStream>,
    h2::server::SendResponse<Bytes>,
);

#[tokio::test]
async fn an_upload_that_the_upstream_does_not_read_stalls_no_other_client() {
    let (port, (sender, mut unread)) = (Port::reserve(), mpsc::unbounded_channel());
    let _serving = port.serve(None, move |conn| serve_small_windows(conn, sender.clone()));
    let proxy = Ringway::start(&pool([&port], "protocol = 'http2'")).await;
    let client = H2Client::connect(proxy.listeners[0]).await;
    let mut held = Vec::new();
    // One that fills the window alone, one of no stated length, and several that do so together.
    let sizes = [(200_000, true), (200_000, false)].into_iter();
    for (size, is_stated) in sizes.chain([(15_000, true); 6]) {
        let length = size.to_string();
        let headers = &[("content-length", &*length)][..usize::from(is_stated)];
        let (response, mut upload) = client.open("POST", "/unread", headers, false).await;
        upload.send_data(noise(size).into(), true).unwrap();
        let mut stream: Unread = within("a stream", unread.recv()).await.unwrap();
        // Taking data without releasing it leaves the window closed.
        let mut arrived = 0;
        while arrived < size.min(65_000) {
            let data = within("data", stream.0.body_mut().data()).await;
            arrived += data.unwrap().unwrap().len();
        }
        held.push((response, upload, stream));

        let mut other = proxy.connect().await;
        let answer = other.call("POST", "/small", &[], &noise(2_000)).await;
        assert_eq!(answer.status(), 200);
    }
}

#[tokio::test]
async fn waiting_for_another_requests_dial_is_no_connect_timeout() {
    const REQUESTS: usize = 40;
    let port = Port::reserve();
    let (sender, mut streams) = mpsc::unbounded_channel();
    let _serving = port.serve(None, move |conn| {
        let sender = sender.clone();
        async move {
            // Ten of these in a row would outlast `connect_timeout`.
            sleep(Duration::from_millis(500)).await;
            let mut builder = h2::server::Builder::new();
            let handshake = builder.max_concurrent_streams(4).handshake(conn.into_io());
            let Ok(mut connection) = handshake.await else {
                return;
            };
            while let Some(Ok(stream)) = connection.accept().await {
                let _ = sender.send(stream);
            }
        }
    });
    let proxy = Ringway::start(&pool([&port], "protocol = 'http2'\nconnect_timeout = '4s'")).await;
    let client = H2Client::connect(proxy.listeners[0]).await;
    let (mut responses, mut held) = (Vec::new(), Vec::<Unread>::new());
    for _ in 0..REQUESTS {
        responses.push(client.open("GET", "/", &[], true).await.0);
    }
    while held.len() < REQUESTS {
        held.extend(within("a stream", streams.recv()).await);
    }
    for (_, mut respond) in held {
        respond
            .send_response(http::Response::new(()), true)
            .unwrap();
    }
    for response in responses {
        assert_eq!(H2Client::response(response).await.unwrap().status(), 200);
    }
    assert!(!proxy.stderr.all().join("\n").contains("request failed"));
}

#[tokio::test]
async fn a_client_that_pauses_in_a_response_outlasts_idle_timeout() {
    let echo = Echo::start("a");
    let config = "[limits]\nidle_timeout = '2s'\n".to_owned() + &pool([&echo], "");
    let proxy = Ringway::start(&config).await;
    let mut builder = h2::client::Builder::new();
    let io = proxy.connect().await.into_io();
    let (sender, connection) = builder
        .initial_window_size(1000)
        .handshake(io)
        .await
        .unwrap();
    let connection = tokio::spawn(connection);
    let client = H2Client { sender, connection };
    let (response, mut upload) = client.open("POST", "/", &[], false).await;
    upload.send_data(noise(5000).into(), true).unwrap();
    let mut body = within("a head", response).await.unwrap().into_body();

    // Past `idle_timeout`, and the 5 s that a connection gets after its GOAWAY.
    sleep(Duration::from_secs(8)).await;
    assert!(h2_body(&mut body).await.unwrap().body == noise(5000));
}

#[tokio::test]
async fn an_upstreams_malformed_responses_cut_no_other_stream() {
    let mut upstream = H2Upstream::start();
    let (proxy, client) = before(&upstream, "").await;
    let mut neighbour = proxy.connect().await;
    neighbour.begin("POST", "/", &[], b"x").await;
    let mut waiting = upstream.accept().await;
    // By default `h2` closes a connection at its 1,024th stream error.
    for _ in 0..1100 {
        let (response, _) = client.open("GET", "/", &[], true).await;
        let mut stream = upstream.accept().await;
        let _body = stream.head(200, &[("content-length", "many")], false);
        assert_eq!(H2Client::response(response).await.unwrap().status(), 502);
    }
    waiting.reply("alive");
    assert_eq!(neighbour.response().await.text(), "alive");
}
