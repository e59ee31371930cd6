//! Large bodies of known length, which go from socket to socket past hyper.

use crate::support::{Conn, Echo, Rig, Ringway, noise, pool};
use crate::upgrades::{SWITCH, assert_carries};

const LARGE: usize = 1 << 20;

fn put(length: usize, fields: &str) -> String {
    format!("PUT / HTTP/1.1\r\nHost: a\r\n{fields}Content-Length: {length}\r\n\r\n")
}

fn ok(length: usize) -> String {
    format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n")
}

/// Half of a large reply has reached the client.
async fn downloading(rig: &mut Rig) -> (Conn, Conn) {
    let (mut client, mut server) = rig.get().await;
    server.send(ok(2 * LARGE)).await;
    client.head().await;
    let half = noise(LARGE);
    assert!(tokio::join!(server.send(&half), client.bytes(LARGE)).1 == half);
    (client, server)
}

/// Half of a large request has reached the upstream.
async fn uploading(rig: &mut Rig) -> (Conn, Conn) {
    let (mut client, mut server) = rig.open(put(2 * LARGE, "")).await;
    server.head().await;
    let half = noise(LARGE);
    assert!(tokio::join!(client.send(&half), server.bytes(LARGE)).1 == half);
    (client, server)
}

#[tokio::test]
async fn pipelined_requests_of_every_size_keep_their_bounds() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let mut rng = fastrand::Rng::with_seed(1);
    let size = |_| rng.choice([0, 90_000, 125_000, LARGE]).unwrap() + rng.usize(..12_000);
    let bodies: Vec<_> = (0..40).map(size).map(noise).collect();
    let requests = bodies
        .iter()
        .map(|body| [put(body.len(), "").as_bytes(), body].concat());
    let requests = requests.collect::<Vec<_>>().concat();

    let stream = tokio::net::TcpStream::connect(proxy.listeners[0])
        .await
        .unwrap()
        .into_std()
        .unwrap();
    let half = || Conn::new(tokio::net::TcpStream::from_std(stream.try_clone().unwrap()).unwrap());
    let (mut writer, mut reader) = (half(), half());
    let read = async {
        for body in &bodies {
            assert!(reader.response().await.body == *body, "{}", body.len());
        }
    };
    tokio::join!(writer.send(&requests), read);
    assert_eq!(echo.seen().connections, 1);
}

#[tokio::test]
async fn more_transfers_than_pipes_all_arrive() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&format!("workers = 1{}", pool([&echo], ""))).await;
    let mut clients = Vec::new();
    for length in (0..50).map(|n| 300_000 + n) {
        let (mut client, body) = (proxy.connect().await, noise(length));
        client
            .send([put(length, "").as_bytes(), &body[..200_000]].concat())
            .await;
        clients.push((client, body));
    }
    for (mut client, body) in clients {
        assert!(client.ask(&body[200_000..]).await.body == body);
    }
}

#[tokio::test]
async fn a_request_to_close_and_an_expectation_are_honoured() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let (mut client, body) = (proxy.connect().await, noise(LARGE));
    client
        .send(put(LARGE, "Expect: 100-continue\r\nConnection: close\r\n"))
        .await;
    assert_eq!(client.head().await.status(), 100);
    assert!(client.ask(&body).await.body == body);
    client.closed().await;
}

#[tokio::test]
async fn a_cut_looks_cut_from_either_end() {
    let mut rig = Rig::start("").await;
    for start in 0..2 {
        for client_leaves in [true, false] {
            let (client, server) = if start == 0 {
                downloading(&mut rig).await
            } else {
                uploading(&mut rig).await
            };
            let (gone, mut other) = if client_leaves {
                (client, server)
            } else {
                (server, client)
            };
            drop(gone);
            if start == 1 && !client_leaves {
                assert_eq!(other.response().await.status(), 502);
            }
            other.closed().await;
        }
    }
    rig.proxy
        .wait_upstream(&rig.upstream.address, "in_flight", 0)
        .await;
}

#[tokio::test]
async fn a_client_that_leaves_behind_its_upload_cancels_the_request() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = uploading(&mut rig).await;
    let half = noise(LARGE);
    tokio::join!(client.send(&half), server.bytes(LARGE));
    drop(client);
    server.closed().await;
}

#[tokio::test]
async fn stream_timeout_cuts_whichever_end_stalls() {
    let mut rig = Rig::start("stream_timeout = '1s'").await;
    let (mut client, _silent) = downloading(&mut rig).await;
    client.closed().await;
    let (mut client, _waiting) = uploading(&mut rig).await;
    assert_eq!(client.response().await.status(), 408);

    let (flood, data) = (1 << 40, vec![0; LARGE]);
    let (_not_reading, mut server) = rig.get().await;
    server.send(ok(flood)).await;
    while server.try_send(&data).await.is_ok() {}
    let (mut client, _not_reading) = rig.open(put(flood, "")).await;
    let flooding = async { while client.try_send(&data).await.is_ok() {} };
    let name = &rig.upstream.address;
    tokio::select! {
        () = flooding => {}
        _ = rig.proxy.wait_upstream(name, "errors", 1) => {}
    }
    assert_eq!(client.response().await.status(), 504);
}

#[tokio::test]
async fn an_upgrade_behind_a_large_body_tunnels() {
    let mut rig = Rig::start("").await;
    let offer = put(LARGE, "Connection: upgrade\r\nUpgrade: websocket\r\n");
    let (mut client, mut server) = rig.open(offer).await;
    tokio::join!(client.send(noise(LARGE)), server.request());
    server.send(SWITCH).await;
    assert_eq!(client.head().await.status(), 101);
    assert_carries(&mut client, &mut server).await;
}
