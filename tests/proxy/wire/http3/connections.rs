//! A QUIC connection's life: moves, limits, reloads and shutdown.

use std::net::{Ipv4Addr, UdpSocket};

use h3::error::Code;
use quinn::ConnectionError;
use rustls::client::Resumption;
use rustls::pki_types::CertificateDer;

use super::client::{Edge, H3Client, LISTENER, certificate, endpoint, response};
use crate::support::{CHUNKED_REPLY, Conn, Echo, RawUpstream, Signal, eventually, noise, pool};

/// Waits for the proxy's GOAWAY, which the client shows by refusing to start a request.
async fn told_to_go(client: &H3Client) {
    // A request that does start is answered by the proxy itself.
    let padded = [("x", " ")];
    eventually("a GOAWAY", async || {
        let Ok(mut stream) = client.try_open("GET", "/", &padded).await else {
            return true;
        };
        let _ = stream.finish().await;
        let _ = response(&mut stream).await;
        false
    })
    .await;
}

async fn held(upstream: &mut RawUpstream) -> Conn {
    let mut server = upstream.accept().await;
    server.request().await;
    server
}

#[tokio::test]
async fn a_client_that_changes_its_address_keeps_its_connection_and_its_key() {
    let echoes = Echo::many(["a", "b", "c"]);
    let edge = Edge::with("workers = 4", &pool(&echoes, "key = 'ip'")).await;
    let mut clients = Vec::new();
    // One on each worker.
    for _ in 0..4 {
        clients.push(edge.connect().await);
    }
    let owner = clients[0].get("/", &[]).await.upstream().to_owned();
    for client in &clients {
        for host in 1..4 {
            // A client may move only once it knows that the handshake is over.
            client.get("/", &[]).await;
            let socket = UdpSocket::bind((Ipv4Addr::new(127, 0, 0, host), 0)).unwrap();
            client.endpoint.rebind(socket).unwrap();
            let answer = client.call("POST", "/", &[], &noise(50_000)).await;
            assert!(answer.body == noise(50_000) && answer.upstream() == owner);
        }
    }
    assert_eq!(edge.metric("ringway_accepts_total").await, 4);
}

#[tokio::test]
async fn a_resumed_session_gets_no_early_data() {
    let echo = Echo::start("a");
    let edge = Edge::start(&pool([&echo], "")).await;
    let mut tls = edge.tls();
    (tls.0.resumption, tls.0.enable_early_data) = (Resumption::default(), true);
    let (endpoint, address) = (endpoint(tls), edge.proxy.listeners[0]);
    for _ in 0..2 {
        let connecting = endpoint.connect(address, "a.test").unwrap();
        assert!(connecting.into_0rtt().is_err());
        // The ticket comes before the response.
        let client = H3Client::from(endpoint.clone(), address).await.unwrap();
        assert_eq!(client.get("/", &[]).await.status(), 200);
    }
}

#[tokio::test]
async fn an_idle_connection_is_closed_and_a_waiting_one_is_not() {
    let mut upstream = RawUpstream::start();
    let edge = Edge::with("[limits]\nidle_timeout = '2s'", &pool([&upstream], "")).await;
    let waiting = edge.connect().await;
    let mut stream = waiting.begin().await;
    let mut server = held(&mut upstream).await;
    assert_eq!(edge.connect().await.closed().await, Code::H3_NO_ERROR);

    server.reply("late").await;
    assert_eq!(response(&mut stream).await.unwrap().text(), "late");
    assert_eq!(waiting.closed().await, Code::H3_NO_ERROR);
    eventually("no connection", async || {
        edge.metric("ringway_client_connections").await == 0
    })
    .await;
    assert_eq!(edge.metric("ringway_http3_connections").await, 0);
}

#[tokio::test]
async fn max_connections_counts_quic_and_is_not_spent_on_unproven_addresses() {
    let echo = Echo::start("a");
    let edge = Edge::with("[limits]\nmax_connections = 1", &pool([&echo], "")).await;
    let first = edge.connect().await;
    assert!(edge.metric("ringway_http3_address_checks_total").await > 0);
    assert_eq!(edge.connect_tcp().await.get("/", &[]).await.status(), 503);
    let second = edge.connect().await;
    assert_eq!(second.get("/", &[]).await.status(), 503);
    assert_eq!(second.closed().await, Code::H3_NO_ERROR);
    assert_eq!(first.get("/", &[]).await.status(), 200);
}

#[tokio::test]
async fn a_reload_gives_open_connections_its_pool_and_new_ones_its_certificate() {
    let [a, b] = Echo::many(["a", "b"]);
    let edge = Edge::start(&pool([&a], "")).await;
    let shown = |client: &H3Client| {
        let chain = client.quic.peer_identity().unwrap();
        chain.downcast::<Vec<CertificateDer>>().unwrap()
    };
    let old = edge.connect().await;
    assert_eq!(old.get("/", &[]).await.upstream(), "a");
    edge.proxy
        .setup
        .write("a.pem", certificate(&edge.authority));
    edge.proxy
        .reload(&format!("{LISTENER}{}", pool([&b], "")))
        .await;
    assert_eq!(old.get("/", &[]).await.upstream(), "b");
    assert_ne!(shown(&edge.connect().await), shown(&old));
}

#[tokio::test]
async fn turning_it_off_and_on_again_loses_no_request() {
    let mut upstream = RawUpstream::start();
    let on = format!("{LISTENER}{}", pool([&upstream], ""));
    let edge = Edge::start(&pool([&upstream], "")).await;
    let (client, address) = (edge.connect().await, edge.proxy.listeners[0]);
    let mut stream = client.begin().await;
    let mut server = held(&mut upstream).await;

    edge.proxy.reload(&on.replace("http3 = true", "")).await;
    told_to_go(&client).await;
    let refused = H3Client::connect(address, edge.tls()).await.err();
    assert!(matches!(
        refused,
        Some(ConnectionError::ConnectionClosed(_))
    ));
    assert_eq!(
        edge.connect_tcp()
            .await
            .get("*", &[])
            .await
            .header("alt-svc"),
        None
    );

    let from = edge.proxy.stderr.count();
    edge.proxy.reload(&on).await;
    server.reply("finished").await;
    assert_eq!(response(&mut stream).await.unwrap().text(), "finished");
    assert_eq!(client.closed().await, Code::H3_NO_ERROR);
    let is_back = |line: &str| line.contains("serving HTTP/3");
    edge.proxy.stderr.find(from, "HTTP/3", is_back).await;
    assert_eq!(
        edge.connect().await.get("/", &[("x", " ")]).await.status(),
        400
    );
}

#[tokio::test]
async fn a_reload_is_refused_if_the_udp_port_is_taken() {
    let echo = Echo::start("a");
    let others = LISTENER.replace("http3 = true", "").repeat(3);
    let mut edge = Edge::start(&(others + &pool([&echo], ""))).await;
    edge.proxy.allow_error("reload failed");
    // Another test may have one of these ports, and let it go.
    let _taken: Vec<_> = edge.proxy.listeners[1..]
        .iter()
        .map(UdpSocket::bind)
        .collect();
    (edge.proxy.setup).configure(&(LISTENER.repeat(4) + &pool([&echo], "")));
    let outcome = edge.proxy.hang_up().await;
    assert!(outcome.contains("over UDP, for `http3`"), "{outcome}");
    assert_eq!(edge.connect().await.get("/", &[]).await.status(), 200);
}

#[tokio::test]
async fn shutdown_lets_requests_finish_on_every_worker_and_closes_idle_connections() {
    let mut upstream = RawUpstream::start();
    let mut edge = Edge::with("workers = 3", &pool([&upstream], "")).await;
    let mut calls = Vec::new();
    for _ in 0..3 {
        let client = edge.connect().await;
        let stream = client.begin().await;
        calls.push((client, stream, held(&mut upstream).await));
    }
    let idle = edge.connect().await;
    eventually("four connections", async || {
        edge.metric("ringway_http3_connections").await == 4
    })
    .await;
    edge.proxy.signal(Signal::TERM);
    assert_eq!(idle.closed().await, Code::H3_NO_ERROR);

    // The worker that reads the port must outlast its own connections.
    let long = "x".repeat(1 << 20);
    for (client, mut stream, mut server) in calls {
        told_to_go(&client).await;
        let (answer, ()) = tokio::join!(response(&mut stream), server.reply(&long));
        assert!(answer.unwrap().text() == long);
        assert_eq!(client.closed().await, Code::H3_NO_ERROR);
    }
    assert!(edge.proxy.exited().await.success());
}

#[tokio::test]
async fn shutdown_timeout_cuts_a_response_and_tells_the_client() {
    let mut upstream = RawUpstream::start();
    let mut edge = Edge::with("shutdown_timeout = '500ms'", &pool([&upstream], "")).await;
    let client = edge.connect().await;
    let mut stream = client.begin().await;
    let mut server = held(&mut upstream).await;
    server.send(CHUNKED_REPLY).await;
    edge.proxy.signal(Signal::TERM);
    assert!(response(&mut stream).await.is_err());
    assert_eq!(client.closed().await, Code::H3_NO_ERROR);
    assert!(edge.proxy.exited().await.success());
}
