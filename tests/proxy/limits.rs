//! Everything under `[limits]`, `stream_timeout`, and running out of descriptors.

use std::time::Duration;

use tokio::time::sleep;

use crate::support::{
    Authority, CHUNKED_POST, CHUNKED_REPLY, Conn, Echo, H2Client, H2Upstream, Rig, Ringway, Setup,
    eventually, h2_send, pool, within,
};
use crate::{http2, tls, upgrades};

const STALLS: &str = "stream_timeout = '500ms'";

async fn limited(limits: &str) -> (Ringway, Echo) {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&format!("[limits]\n{limits}{}", pool([&echo], ""))).await;
    (proxy, echo)
}

/// Writes chunks until the peer closes.
async fn write_until_closed(conn: &mut Conn) {
    let chunk = format!("10000\r\n{}\r\n", "x".repeat(0x10000));
    within("a close", async {
        while conn.try_send(chunk.as_bytes()).await.is_ok() {}
    })
    .await;
}

async fn wait_until_served(proxy: &Ringway) {
    eventually("a client to be served", async || {
        let mut client = proxy.connect().await;
        let _ = client.try_send(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
        client
            .try_response()
            .await
            .is_ok_and(|reply| reply.status() == 200)
    })
    .await;
}

#[tokio::test]
async fn a_request_head_past_the_limit_is_431_in_every_version() {
    for (limits, fits, too_much) in [
        ("", 60_000, 70_000),
        ("max_header_size = '4KiB'", 3_000, 5_000),
        ("max_header_size = '512KiB'", 500_000, 530_000),
    ] {
        let (proxy, _echo) = limited(limits).await;
        let h2 = H2Client::connect(proxy.listeners[0]).await;
        for (size, status) in [(too_much, 431), (fits, 200)] {
            let value = "x".repeat(size);
            assert_eq!(
                proxy.get("/", &[("big", &value)]).await.status(),
                status,
                "{size}"
            );
            assert_eq!(
                h2.get("/", &[("big", &value)]).await.status(),
                status,
                "{size}"
            );
        }
    }
}

#[tokio::test]
async fn up_to_256_fields_pass_in_every_version() {
    let (proxy, _echo) = limited("").await;
    let h2 = H2Client::connect(proxy.listeners[0]).await;
    for (fields, status) in [(255, 200), (257, 431)] {
        let headers = vec![("x-field", "1"); fields];
        assert_eq!(proxy.get("/", &headers).await.status(), status, "{fields}");
        assert_eq!(h2.get("/", &headers).await.status(), status, "{fields}");
    }
}

#[tokio::test]
async fn a_response_head_has_the_same_limits() {
    for (fields, size, status) in [
        (1, 60_000, 200),
        (1, 70_000, 502),
        (255, 1, 200),
        (257, 1, 502),
    ] {
        let value = "x".repeat(size);
        let head = format!("X-Field: {value}\r\n").repeat(fields);
        let mut rig = Rig::start("retries = 0").await;
        let reply = rig
            .relay(format!(
                "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n{head}\r\n"
            ))
            .await;
        assert_eq!(reply.status(), status, "{fields} of {size} over HTTP/1");

        let mut upstream = H2Upstream::start();
        let (_proxy, client) = http2::before(&upstream, "retries = 0").await;
        let (response, _) = client.open("POST", "/", &[], true).await;
        upstream
            .accept()
            .await
            .head(200, &vec![("x-field", &*value); fields], true);
        let reply = H2Client::response(response).await.unwrap();
        assert_eq!(reply.status(), status, "{fields} of {size} over HTTP/2");
    }
}

#[tokio::test]
async fn a_body_past_the_limit_is_413_and_never_completes_upstream() {
    let (proxy, echo) = limited("max_body_size = '1KiB'").await;
    let announced =
        "PUT / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 1025\r\n\r\n";
    assert_eq!(proxy.connect().await.ask(announced).await.status(), 413);
    assert_eq!(
        proxy
            .connect()
            .await
            .call("PUT", "/", &[], &vec![0; 8 << 20])
            .await
            .status(),
        413
    );

    let h2 = H2Client::connect(proxy.listeners[0]).await;
    for (size, status) in [(1025, 413), (1024, 200)] {
        assert!(echo.seen().requests.is_empty());
        let mut client = proxy.connect().await;
        let body = "x".repeat(size - 1);
        let chunked = format!(
            "{CHUNKED_POST}{:x}\r\n{body}\r\n1\r\nx\r\n0\r\n\r\n",
            size - 1
        );
        assert_eq!(client.ask(chunked).await.status(), status);

        let (response, mut upload) = h2.open("PUT", "/", &[], false).await;
        upload.send_data(vec![0; size].into(), true).unwrap();
        assert_eq!(H2Client::response(response).await.unwrap().status(), status);
    }
    assert_eq!(
        proxy
            .connect()
            .await
            .call("PUT", "/", &[], &[0; 1024])
            .await
            .status(),
        200
    );
}

#[tokio::test]
async fn a_head_that_trickles_is_cut_off_by_header_timeout() {
    let (proxy, _echo) = limited("header_timeout = '300ms'\nidle_timeout = '1h'").await;
    for earlier_requests in 0..2 {
        let mut client = proxy.connect().await;
        for _ in 0..earlier_requests {
            client.get("/", &[]).await;
        }
        client.send("GET / HTTP/1.1\r\nX: ").await;
        eventually("a close", async || client.try_send(b"x").await.is_err()).await;
    }
    for start in ["GET / HT", "P", "GET / HTTP/1.1\r\nHost: a\r\n\r\nGET /"] {
        let mut client = proxy.connect().await;
        client.send(start).await;
        client.rest().await;
    }
}

#[tokio::test]
async fn header_timeout_covers_the_tls_handshake_and_the_proxy_header() {
    let (echo, ca) = (Echo::start("a"), Authority::generate());
    let limits =
        "trusted_proxies = ['127.0.0.1']\n[limits]\nheader_timeout = '300ms'\nidle_timeout = '1h'";
    let rest = format!("{limits}{}", pool([&echo], ""));
    let proxy = tls::setup(&ca, "proxy_protocol = true", &rest)
        .start()
        .await;
    for start in ["PROXY TC", "PROXY UNKNOWN\r\n\x16\x03"] {
        let mut client = proxy.connect().await;
        client.send(start).await;
        client.rest().await;
    }
}

#[tokio::test]
async fn header_timeout_spares_an_idle_connection() {
    let (proxy, _echo) = limited("header_timeout = '500ms'").await;
    let mut client = proxy.connect().await;
    client.get("/", &[]).await;
    sleep(Duration::from_millis(1500)).await;
    assert_eq!(client.get("/", &[]).await.status(), 200);
}

#[tokio::test]
async fn idle_timeout_closes_idle_connections_of_every_version() {
    let (proxy, _echo) = limited("idle_timeout = '500ms'\nheader_timeout = '500ms'").await;
    let (mut silent, mut used) = (proxy.connect().await, proxy.connect().await);
    used.get("/", &[]).await;
    let h2 = H2Client::connect(proxy.listeners[0]).await;
    h2.get("/", &[]).await;
    used.closed().await;
    silent.closed().await;
    within("GOAWAY", h2.connection).await.unwrap().unwrap();
}

#[tokio::test]
async fn idle_timeout_spares_an_http2_connection_with_an_open_stream() {
    let mut rig = Rig::with("[limits]\nidle_timeout = '500ms'", "").await;
    let client = H2Client::connect(rig.proxy.listeners[0]).await;
    let (response, _) = client.open("GET", "/", &[], true).await;
    let mut server = rig.upstream.accept().await;
    server.request().await;
    server.send(CHUNKED_REPLY).await;
    sleep(Duration::from_millis(1500)).await;
    let (second, _) = client.open("GET", "/", &[], true).await;
    rig.upstream.accept().await.reply("new").await;
    assert_eq!(H2Client::response(second).await.unwrap().text(), "new");
    server.send("4\r\nlate\r\n0\r\n\r\n").await;
    assert_eq!(H2Client::response(response).await.unwrap().text(), "late");
}

#[tokio::test]
async fn connections_past_the_limit_get_503_and_tunnels_count() {
    let mut rig = Rig::with("workers = 2\n[limits]\nmax_connections = 2", "").await;
    let (mut first, mut server) = rig.get().await;
    let tunnel = upgrades::tunnel(&mut rig).await;
    let reply = rig.proxy.get("/", &[]).await;
    assert_eq!(reply.status(), 503);
    assert!(reply.header("proxy-status").is_some());
    assert_eq!(rig.proxy.admin_get("/healthz").await.status(), 200);
    server
        .send("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
        .await;
    assert_eq!(first.response().await.status(), 200);

    drop(tunnel);
    tokio::select! {
        () = wait_until_served(&rig.proxy) => {}
        _ = async {
            let mut server = rig.upstream.accept().await;
            server.reply("").await;
            server.rest().await;
            std::future::pending::<()>().await
        } => {}
    }
}

#[tokio::test]
async fn stream_timeout_cuts_a_stalled_writer() {
    let mut rig = Rig::start(STALLS).await;
    let (mut client, mut server) = rig.get().await;
    server.send(format!("{CHUNKED_REPLY}4\r\nhalf\r\n")).await;
    assert!(client.try_response().await.is_err());
    server.closed().await;

    let (mut client, mut server) = rig.open(format!("{CHUNKED_POST}4\r\nhalf\r\n")).await;
    assert_eq!(client.response().await.status(), 408);
    assert!(server.try_request().await.is_err());
}

#[tokio::test]
async fn stream_timeout_cuts_a_stalled_reader() {
    let mut rig = Rig::start(STALLS).await;
    let (_client, mut server) = rig.get().await;
    server.send(CHUNKED_REPLY).await;
    write_until_closed(&mut server).await;

    let (mut client, _server) = rig.open(CHUNKED_POST).await;
    tokio::select! {
        () = write_until_closed(&mut client) => {}
        _ = rig.proxy.stderr.wait_for("stalled") => {}
    }
    assert_eq!(client.response().await.status(), 504);
    rig.proxy
        .wait_upstream(&rig.upstream.address, "in_flight", 0)
        .await;
}

#[tokio::test]
async fn stream_timeout_cuts_one_stalled_http2_stream() {
    let mut upstream = H2Upstream::start();
    let (proxy, client) = http2::before(&upstream, STALLS).await;
    let (silent, _) = client.open("GET", "/", &[], true).await;
    let _body = upstream.accept().await.head(200, &[], false);
    assert!(H2Client::response(silent).await.is_err());

    let (_unread, _) = client.open("GET", "/", &[], true).await;
    let mut body = upstream.accept().await.head(200, &[], false);
    within("a reset", async {
        while h2_send(&mut body, &[0; 16_384]).await {}
    })
    .await;

    let (_response, _unsent) = client.open("POST", "/", &[], false).await;
    let _waiting = upstream.accept().await;
    let (_response, mut upload) = client.open("POST", "/", &[], false).await;
    let _not_reading = upstream.accept().await;
    upload.send_data(vec![0; 16 << 20].into(), true).unwrap();
    proxy
        .wait_upstream(&upstream.port.address.to_string(), "in_flight", 0)
        .await;

    let (response, _) = client.open("GET", "/", &[], true).await;
    upstream.accept().await.reply("alive");
    assert_eq!(H2Client::response(response).await.unwrap().text(), "alive");
}

#[tokio::test]
async fn stream_timeout_closes_a_tunnel_only_when_both_halves_are_silent() {
    let mut rig = Rig::start("stream_timeout = '1s'").await;
    let (mut client, mut server) = upgrades::tunnel(&mut rig).await;
    for _ in 0..15 {
        sleep(Duration::from_millis(100)).await;
        server.send("x").await;
        assert_eq!(client.bytes(1).await, b"x");
    }
    upgrades::assert_carries(&mut client, &mut server).await;
    client.closed().await;
    server.closed().await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_soft_descriptor_limit_is_raised() {
    let echo = Echo::start("a");
    let proxy = Setup::new(&pool([&echo], ""))
        .ulimit("-Sn 64")
        .start()
        .await;
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", proxy.pid())).unwrap();
    let line = limits
        .lines()
        .find(|line| line.contains("open files"))
        .unwrap();
    let words: Vec<_> = line.split_whitespace().collect();
    assert_eq!(words[3], words[4], "{line}");
}

#[tokio::test]
async fn the_default_connection_limit_leaves_descriptors_for_upstreams() {
    let echo = Echo::start("a");
    let proxy = Setup::new(&pool([&echo], ""))
        .ulimit("-n 256")
        .start()
        .await;
    let mut served = Vec::new();
    let refusal = loop {
        let mut client = proxy.connect().await;
        match client.get("/", &[]).await.status() {
            200 => served.push(client),
            status => break status,
        }
    };
    assert_eq!(refusal, 503);
    assert!(served.len() >= 50, "{}", served.len());
    assert_eq!(served[0].get("/", &[]).await.status(), 200);
}

#[tokio::test]
async fn out_of_descriptors_it_blames_no_upstream_and_recovers() {
    let echo = Echo::start("a");
    let config = format!(
        "[limits]\nmax_connections = 1000\nheader_timeout = '1h'{}\
         [pools.api.health]\ninterval = '100ms'\nfall = 1\nall_down = 'reject'",
        pool([&echo], "")
    );
    let mut proxy = Setup::new(&config).ulimit("-n 64").start().await;
    proxy.allow_error("Too many open files");
    let generation = proxy.status().await["generation"].clone();
    let mut clients = Vec::new();
    for _ in 0..100 {
        clients.push(proxy.connect().await);
    }
    proxy.stderr.wait_for("Too many open files").await;
    assert!(matches!(clients[0].get("/", &[]).await.status(), 200 | 503));

    // Several probes come due meanwhile.
    sleep(Duration::from_millis(500)).await;

    drop(clients);
    wait_until_served(&proxy).await;
    assert_eq!(
        proxy.status().await["generation"],
        generation,
        "health changed"
    );
}
