//! WebSockets and other upgrades.

use crate::support::{Conn, Rig, noise};

pub const OFFER: &str =
    "GET /ws HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
pub const SWITCH: &str =
    "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";

/// Opens a tunnel, and returns the client's end and the upstream's.
pub async fn tunnel(rig: &mut Rig) -> (Conn, Conn) {
    let (mut client, mut server) = rig.open(OFFER).await;
    server.head().await;
    server.send(SWITCH).await;
    assert_eq!(client.head().await.status(), 101);
    (client, server)
}

pub async fn assert_carries(client: &mut Conn, server: &mut Conn) {
    client.send("ping").await;
    assert_eq!(server.bytes(4).await, b"ping");
    server.send("pong").await;
    assert_eq!(client.bytes(4).await, b"pong");
}

#[tokio::test]
async fn any_spelling_of_any_protocol_tunnels() {
    let mut rig = Rig::start("").await;
    for (connection, offered, chosen) in [
        ("Upgrade", "websocket", "websocket"),
        ("keep-alive, UPGRADE", "WebSocket", "websocket"),
        (
            "keep-alive\r\nConnection: upgrade",
            "websocket",
            "WEBSOCKET",
        ),
        ("upgrade", "SPDY/3.1", "SPDY/3.1"),
        ("upgrade", "one, two/2", "two/2"),
    ] {
        let offer = format!(
            "GET / HTTP/1.1\r\nHost: a\r\nConnection: {connection}\r\nUpgrade: {offered}\r\n\
             Sec-WebSocket-Protocol: chat, mqtt\r\n\r\n"
        );
        let (mut client, mut server) = rig.open(offer).await;
        let request = server.head().await;
        assert_eq!(request.header("upgrade"), Some(offered));
        assert_eq!(request.header("sec-websocket-protocol"), Some("chat, mqtt"));
        let switch = format!(
            "HTTP/1.1 101 OK\r\nconnection: UPGRADE\r\nupgrade: {chosen}\r\n\
             Sec-WebSocket-Protocol: mqtt\r\n\r\n"
        );
        server.send(switch).await;
        let reply = client.head().await;
        assert_eq!(
            (reply.status(), reply.header("upgrade")),
            (101, Some(chosen))
        );
        assert_eq!(reply.header("sec-websocket-protocol"), Some("mqtt"));
        for message in [request, reply] {
            assert!(
                message
                    .header("connection")
                    .unwrap()
                    .eq_ignore_ascii_case("upgrade")
            );
        }
        assert_carries(&mut client, &mut server).await;
    }
}

#[tokio::test]
async fn bytes_that_arrive_with_either_head_are_kept() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig.open(format!("{OFFER}early")).await;
    server.head().await;
    server.send(format!("{SWITCH}hello")).await;
    client.head().await;
    assert_eq!(client.bytes(5).await, b"hello");
    assert_eq!(server.bytes(5).await, b"early");
}

#[tokio::test]
async fn a_refusal_is_an_ordinary_reply_and_opens_no_tunnel() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig.open(OFFER).await;
    server.head().await;
    server
        .send("HTTP/1.1 403 No\r\nContent-Length: 2\r\n\r\nno")
        .await;
    let reply = client.response().await;
    assert_eq!((reply.status(), &*reply.text()), (403, "no"));

    client
        .begin("GET", "/", &[("X-Forwarded-For", "192.0.2.1")], b"")
        .await;
    let next = server.request().await;
    assert_eq!(next.header("x-forwarded-for"), Some("127.0.0.1"));
}

#[tokio::test]
async fn h2c_cannot_hide_among_other_offers() {
    let mut rig = Rig::start("").await;
    let (_client, mut server) = rig.open(OFFER.replace("websocket", "websocket, H2C")).await;
    let request = server.head().await;
    let offered = request.header("upgrade").unwrap_or_default();
    assert!(!offered.to_lowercase().contains("h2c"), "{request:?}");
}

#[tokio::test]
async fn a_tunnel_carries_bulk_and_each_half_closes_alone() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = tunnel(&mut rig).await;
    let data = noise(3_000_000);
    let upload = async {
        client.send(&data).await;
        client.finish().await;
    };
    assert!(tokio::join!(upload, server.rest()).1 == data);
    let download = async {
        server.send(&data).await;
        server.finish().await;
    };
    assert!(tokio::join!(download, client.rest()).1 == data);
}

#[tokio::test]
async fn a_tunnel_is_in_flight_until_either_end_fails() {
    let mut rig = Rig::start("").await;
    let name = rig.upstream.address.clone();
    let (client, mut server) = tunnel(&mut rig).await;
    rig.proxy.wait_upstream(&name, "in_flight", 1).await;
    client.reset();
    server.closed().await;

    let (mut client, server) = tunnel(&mut rig).await;
    server.reset();
    client.closed().await;
    rig.proxy.wait_upstream(&name, "in_flight", 0).await;
}
