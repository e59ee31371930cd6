//! Connections that pause long enough to be parked, and then carry on.

use std::time::Duration;

use crate::support::{Authority, Conn, Echo, H2Client, Rig, Ringway, TlsClient, noise, pool};
use crate::{tls, upgrades};

/// Well past the 100 ms after which the proxy gives up an idle connection's buffers.
async fn pause() {
    tokio::time::sleep(Duration::from_millis(400)).await;
}

async fn assert_survives_pauses(mut client: Conn) {
    pause().await;
    assert_eq!(client.get("/", &[]).await.status(), 200);
    pause().await;
    let body = noise(100_000);
    assert!(client.call("PUT", "/", &[], &body).await.body == body);

    // Half a head: after a pause, and then in the same packet as the request before it.
    pause().await;
    client.send("PUT / HTTP/1.1\r\nHo").await;
    pause().await;
    let rest = "st: a\r\nContent-Length: 3\r\n\r\nonePUT / HTTP/1.1\r\nHost: a\r\nContent-Le";
    assert_eq!(client.ask(rest).await.text(), "one");
    pause().await;
    client.send("ngth: 3\r\n\r\nt").await;
    pause().await;
    assert_eq!(client.ask("wo").await.text(), "two");
}

#[tokio::test]
async fn a_plain_connection_survives_pauses() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    assert_survives_pauses(proxy.connect().await).await;
}

#[tokio::test]
async fn a_tls_connection_survives_pauses() {
    let (echo, ca) = (Echo::start("a"), Authority::generate());
    let proxy = tls::setup(&ca, "", &pool([&echo], "")).start().await;
    let client = TlsClient::new(&ca, &[], None);
    assert_survives_pauses(client.secure(proxy.connect().await, "example.test").await).await;
}

#[tokio::test]
async fn an_http2_connection_survives_pauses() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let conn = proxy.connect().await;
    pause().await;
    let client = H2Client::over(conn).await;
    for _ in 0..2 {
        assert_eq!(client.get("/", &[]).await.status(), 200);
        pause().await;
    }
}

#[tokio::test]
async fn requests_that_race_with_parking_are_all_answered() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let mut clients = tokio::task::JoinSet::new();
    for gap in (80..220).step_by(4) {
        let mut client = proxy.connect().await;
        clients.spawn(async move {
            for _ in 0..6 {
                let body = noise(gap);
                assert_eq!(client.call("POST", "/", &[], &body).await.body, body);
                tokio::time::sleep(Duration::from_millis(gap as u64)).await;
            }
        });
    }
    clients.join_all().await;
}

#[tokio::test]
async fn a_response_that_is_read_late_is_whole() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    // Sizes around what the sockets hold, so that some end with bytes still in the proxy's buffer.
    let mut clients = Vec::new();
    for len in (1..=16).map(|n| n * 300_000) {
        let (mut client, body) = (proxy.connect().await, noise(len));
        client.begin("PUT", "/", &[], &body).await;
        clients.push((client, body));
    }
    pause().await;
    for (mut client, body) in clients {
        assert!(client.response().await.body == body, "{}", body.len());
        assert_eq!(client.get("/", &[]).await.status(), 200);
    }
}

#[tokio::test]
async fn a_parked_connection_can_still_upgrade() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig.get().await;
    server.reply("").await;
    client.response().await;
    pause().await;
    client.send(upgrades::OFFER).await;
    server.head().await;
    server.send(upgrades::SWITCH).await;
    assert_eq!(client.head().await.status(), 101);
    pause().await;
    upgrades::assert_carries(&mut client, &mut server).await;
}
