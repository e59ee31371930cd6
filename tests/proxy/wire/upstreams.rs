//! HTTP/1 upstreams that are busy, slow, or ask for another protocol.

use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;

use crate::support::{
    Conn, Echo, H2Client, NEVER_DOWN, RawUpstream, Rig, Ringway, eventually, key_preferring, named,
    pool,
};

const UPGRADE_REQUIRED: &str = "HTTP/1.1 426 Upgrade Required\r\nConnection: Upgrade\r\n\
                                Upgrade: websocket\r\nContent-Length: 0\r\n\r\n";

#[tokio::test]
async fn a_unix_sockets_full_backlog_makes_requests_and_health_checks_wait() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("busy.sock");
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
    socket.bind(&SockAddr::unix(&path).unwrap()).unwrap();
    socket.listen(4).unwrap();
    socket.set_nonblocking(true).unwrap();
    let listener = UnixListener::from_std(socket.into()).unwrap();
    let upstream = named("a", format!("'unix:{}'", path.display()), "");
    let config = pool([upstream], "connect_timeout = '20s'")
        + "[pools.api.health]\ninterval = '100ms'\ntimeout = '20s'\nfall = 1\n";
    let proxy = Ringway::start(&config).await;

    let mut clients = Vec::new();
    for _ in 0..8 {
        let mut client = proxy.connect().await;
        client.begin("POST", "/", &[], b"x").await;
        clients.push(client);
    }
    proxy.wait_upstream("a", "in_flight", 8).await;
    // Time for health checks to meet the full backlog too.
    tokio::time::sleep(Duration::from_millis(500)).await;
    assert_eq!(proxy.upstream_status("a").await["state"], "up");

    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let mut conn = Conn::new(stream);
            tokio::spawn(async move {
                if conn.try_request().await.is_ok() {
                    conn.reply("served").await;
                }
            });
        }
    });
    for mut client in clients {
        assert_eq!(client.response().await.text(), "served");
    }
}

#[tokio::test]
async fn only_a_426_keeps_upgrade() {
    let mut rig = Rig::start("").await;
    let response = rig.relay(UPGRADE_REQUIRED.replace("Upgrade\r\nUp", "Upgrade, close\r\nUp"));
    let response = response.await;
    assert_eq!(response.status(), 426);
    assert_eq!(response.header("upgrade"), Some("websocket"));
    assert_eq!(response.header("connection"), Some("Upgrade"));

    let advertised = rig.relay(UPGRADE_REQUIRED.replace("426", "200")).await;
    assert_eq!(advertised.header("upgrade"), None);
}

#[tokio::test]
async fn an_http2_client_gets_a_426_without_the_headers_that_it_forbids() {
    let mut rig = Rig::start("").await;
    let client = H2Client::connect(rig.proxy.listeners[0]).await;
    let (response, _) = client.open("GET", "/", &[], true).await;
    let mut server = rig.upstream.accept().await;
    server.request().await;
    server.send(UPGRADE_REQUIRED).await;
    let response = H2Client::response(response).await.unwrap();
    assert_eq!((response.status(), response.header("upgrade")), (426, None));
}

#[tokio::test]
async fn a_copy_is_not_sent_again_after_a_timeout() {
    let (owner, mut replica) = (Echo::start("a"), RawUpstream::start());
    let settings = "replication = { copies = 2, methods = ['PUT'] }\n\
                    response_timeout = '3s'\nconnect_timeout = '20s'";
    let config = pool([owner.to_string(), named("b", &replica, "")], settings) + NEVER_DOWN;
    let proxy = Ringway::start(&config).await;
    let (mut client, key) = (proxy.connect().await, key_preferring(&["a", "b"]));
    let counted = async |outcome| proxy.counted("ringway_copies_total", outcome).await == 1;

    // Only a copy on a kept connection is ever sent again.
    client.call("PUT", "/", &[("Key", &key)], b"1").await;
    let mut kept = replica.accept().await;
    kept.request().await;
    kept.reply("").await;
    eventually("a delivered copy", async || counted("delivered").await).await;

    client.call("PUT", "/", &[("Key", &key)], b"2").await;
    assert_eq!(kept.request().await.text(), "2");
    eventually("a failed copy", async || counted("failed").await).await;
    assert!(replica.is_quiet());
}
