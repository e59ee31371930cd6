//! gRPC's call shapes, as frames. `tests/interop` repeats them with a real library.

use std::collections::HashSet;
use std::future::poll_fn;

use bytes::Bytes;
use h2::{Reason, RecvStream};

use crate::http2::{before, trailer};
use crate::support::{H2Client, H2Upstream, Ringway, h2_body, h2_send, pool, within};

const CALL: [(&str, &str); 3] = [
    ("content-type", "application/grpc"),
    ("te", "trailers"),
    ("grpc-timeout", "60S"),
];

async fn next(stream: &mut RecvStream) -> Bytes {
    within("a message", stream.data()).await.unwrap().unwrap()
}

#[tokio::test]
async fn unary_and_one_way_streaming_calls_end_with_trailers() {
    let mut upstream = H2Upstream::start();
    let (_proxy, client) = before(&upstream, "").await;
    for (requests, replies) in [(1, 1), (5, 1), (1, 5)] {
        let (response, mut send) = client.open("POST", "/pkg.Svc/Call", &CALL, false).await;
        let mut call = upstream.accept().await;
        for _ in 0..requests {
            assert!(h2_send(&mut send, b"request").await);
            assert_eq!(next(call.request.body_mut()).await, "request");
        }
        send.send_data(Bytes::new(), true).unwrap();
        let request = call.message().await;
        for (name, value) in CALL {
            assert_eq!(request.header(name), Some(value));
        }

        let mut reply = call.head(200, &CALL[..1], false);
        let mut body = within("a head", response).await.unwrap().into_body();
        for _ in 0..replies {
            assert!(h2_send(&mut reply, b"reply").await);
            assert_eq!(next(&mut body).await, "reply");
        }
        reply.send_trailers(trailer("grpc-status", "0")).unwrap();
        assert_eq!(
            h2_body(&mut body).await.unwrap().trailer("grpc-status"),
            Some("0")
        );
    }
}

#[tokio::test]
async fn a_bidirectional_call_takes_turns_and_the_server_may_end_it() {
    let mut upstream = H2Upstream::start();
    let (_proxy, client) = before(&upstream, "").await;
    let (response, mut send) = client.open("POST", "/pkg.Svc/Chat", &CALL, false).await;
    let mut call = upstream.accept().await;
    let mut reply = call.head(200, &CALL[..1], false);
    let mut body = within("a head", response).await.unwrap().into_body();
    for word in ["one", "two", "three"] {
        assert!(h2_send(&mut send, word.as_bytes()).await);
        assert!(h2_send(&mut reply, &next(call.request.body_mut()).await).await);
        assert_eq!(next(&mut body).await, word);
    }
    reply.send_trailers(trailer("grpc-status", "9")).unwrap();
    drop((call, reply));
    assert_eq!(
        h2_body(&mut body).await.unwrap().trailer("grpc-status"),
        Some("9")
    );
}

#[tokio::test]
async fn a_trailers_only_error_stays_one_frame() {
    let mut upstream = H2Upstream::start();
    let (_proxy, client) = before(&upstream, "").await;
    let (response, _send) = client.open("POST", "/pkg.Svc/Gone", &CALL, false).await;
    upstream
        .accept()
        .await
        .head(200, &[CALL[0], ("grpc-status", "12")], true);
    let response = within("a head", response).await.unwrap();
    assert_eq!(response.headers()["grpc-status"], "12");
    assert!(response.body().is_end_stream());
}

#[tokio::test]
async fn cancellation_reaches_the_upstream() {
    let mut upstream = H2Upstream::start();
    let (proxy, client) = before(&upstream, "").await;
    for request_ended in [false, true] {
        let (_response, mut send) = client.open("POST", "/a/B", &CALL, request_ended).await;
        let mut call = upstream.accept().await;
        send.send_reset(Reason::CANCEL);
        within("a reset", poll_fn(|cx| call.respond.poll_reset(cx)))
            .await
            .unwrap();

        let (response, mut send) = client.open("POST", "/a/B", &CALL, request_ended).await;
        let mut call = upstream.accept().await;
        let mut reply = call.head(200, &CALL[..1], false);
        let _response = within("a head", response).await.unwrap();
        send.send_reset(Reason::CANCEL);
        within("a reset", poll_fn(|cx| reply.poll_reset(cx)))
            .await
            .unwrap();
        if !request_ended {
            assert!(
                h2_body(call.request.body_mut()).await.is_err(),
                "the request looks whole"
            );
        }
    }
    proxy
        .wait_upstream(&upstream.port.address.to_string(), "in_flight", 0)
        .await;
    assert_eq!(upstream.connections(), 1);
}

#[tokio::test]
async fn each_call_on_a_connection_is_placed_by_its_own_key() {
    let (mut a, mut b) = (H2Upstream::start(), H2Upstream::start());
    let named =
        [("a", &a), ("b", &b)].map(|(name, u)| format!("{{ name = '{name}', address = {u} }}"));
    let proxy = Ringway::start(&pool(named, "protocol = 'http2'")).await;
    let client = H2Client::connect(proxy.listeners[0]).await;
    let mut owners = Vec::new();
    for key in (0..20).chain(0..20) {
        let (response, _) = client
            .open("POST", "/a/B", &[("key", &key.to_string())], true)
            .await;
        tokio::select! {
            mut call = a.accept() => call.reply("a"),
            mut call = b.accept() => call.reply("b"),
        }
        owners.push(H2Client::response(response).await.unwrap().text());
    }
    assert_eq!(owners[..20], owners[20..]);
    assert_eq!(HashSet::<_>::from_iter(owners).len(), 2);
}
