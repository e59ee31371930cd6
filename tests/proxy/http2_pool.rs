//! HTTP/2 connections to an upstream that stop being of use.

use std::future::pending;
use std::time::Duration;

use crate::http2::before;
use crate::support::{Conn, H2Client, H2Upstream, Port, Ringway, eventually, pool, within};

/// Answers one request, and then neither reads nor closes.
async fn fall_silent(conn: Conn) {
    let Ok(mut connection) = h2::server::handshake(conn.into_io()).await else {
        return;
    };
    if let Some(Ok((_, mut respond))) = connection.accept().await {
        let _ = respond.send_response(http::Response::new(()), true);
        let _unanswered = connection.accept().await;
        pending().await
    }
}

#[tokio::test]
async fn a_connection_that_falls_silent_is_replaced_after_a_timeout() {
    let port = Port::reserve();
    let _serving = port.serve(None, fall_silent);
    let settings = "protocol = 'http2'\nresponse_timeout = '3s'";
    let proxy = Ringway::start(&pool([&port], settings)).await;
    let mut client = proxy.connect().await;
    for status in [200, 504, 200] {
        assert_eq!(client.get("/", &[]).await.status(), status);
    }
}

#[tokio::test]
async fn a_connection_that_falls_silent_is_replaced_though_no_client_waits_for_a_timeout() {
    let port = Port::reserve();
    let _serving = port.serve(None, fall_silent);
    let proxy = Ringway::start(&pool([&port], "protocol = 'http2'")).await;
    let client = H2Client::connect(proxy.listeners[0]).await;
    assert_eq!(client.get("/", &[]).await.status(), 200);
    eventually("an answer", async || {
        let answer = tokio::time::timeout(Duration::from_millis(500), client.get("/", &[])).await;
        answer.is_ok_and(|answer| answer.status() == 200)
    })
    .await;
}

#[tokio::test]
async fn a_timeout_spares_a_connection_that_answers_others() {
    let mut upstream = H2Upstream::start();
    let (_proxy, client) = before(&upstream, "response_timeout = '3s'").await;
    let (slow, _) = client.open("GET", "/", &[], true).await;
    let _ignored = upstream.accept().await;
    let mut ask = async || {
        let (quick, _) = client.open("GET", "/", &[], true).await;
        upstream.accept().await.reply("quick");
        assert_eq!(H2Client::response(quick).await.unwrap().text(), "quick");
    };
    ask().await;
    assert_eq!(H2Client::response(slow).await.unwrap().status(), 504);
    ask().await;
    assert_eq!(upstream.connections(), 1);
}

#[tokio::test]
async fn goaway_on_several_connections_at_once_loses_no_request() {
    let mut upstream = H2Upstream::with(2, None);
    let (_proxy, client) = before(&upstream, "").await;
    let mut calls = Vec::new();
    for _ in 0..3 {
        let (response, _) = client.open("GET", "/", &[], true).await;
        calls.push((response, upstream.accept().await));
    }
    // This leaves two connections, each with one stream open and one free.
    let (response, mut stream) = calls.remove(0);
    stream.reply("done");
    H2Client::response(response).await.unwrap();

    upstream.go_away();
    let mut streams = Vec::new();
    for (response, mut stream) in calls {
        let body = stream.head(200, &[], false);
        streams.push((stream, body, within("a head", response).await.unwrap()));
    }
    let (response, _) = client.open("POST", "/", &[], true).await;
    let answer = async {
        upstream.accept().await.reply("served");
        pending().await
    };
    tokio::select! {
        () = answer => {}
        reply = H2Client::response(response) => assert_eq!(reply.unwrap().text(), "served"),
    }
}
