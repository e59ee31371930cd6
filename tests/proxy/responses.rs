//! HTTP/1 responses: framing, interim replies, early answers and failures.

use crate::support::{Conn, Echo, Message, Port, Rig, Ringway, noise, pool};

const EXPECTING: &str =
    "POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-Continue\r\nContent-Length: 4\r\n\r\n";

#[track_caller]
fn assert_ours(reply: &Message, status: u16) {
    assert_eq!(reply.status(), status, "{reply:?}");
    assert!(reply.header("proxy-status").is_some(), "{reply:?}");
    assert!(!format!("{reply:?}").contains("127.0.0.1"), "{reply:?}");
}

/// Proves that both connections are still in step.
async fn assert_reusable(client: &mut Conn, server: &mut Conn) {
    client.begin("GET", "/next", &[], b"").await;
    assert_eq!(server.request().await.line, "GET /next HTTP/1.1");
    server.reply("next").await;
    let reply = client.response().await;
    assert_eq!((&*reply.line, &*reply.text()), ("HTTP/1.1 200 OK", "next"));
}

#[tokio::test]
async fn head_204_and_304_gain_no_body() {
    for (method, status, framing, length) in [
        ("HEAD", 200, "Content-Length: 1234\r\n", Some("1234")),
        ("HEAD", 200, "Transfer-Encoding: chunked\r\n", None),
        ("HEAD", 200, "", None),
        ("GET", 204, "", None),
        ("GET", 304, "", None),
        ("GET", 304, "Transfer-Encoding: chunked\r\n", None),
    ] {
        let mut rig = Rig::start("").await;
        let (mut client, mut server) = rig
            .open(format!("{method} / HTTP/1.1\r\nHost: a\r\n\r\n"))
            .await;
        server.request().await;
        server
            .send(format!("HTTP/1.1 {status} X\r\n{framing}\r\n"))
            .await;
        let reply = client.head().await;
        assert_eq!(
            (reply.status(), reply.header("content-length")),
            (status, length)
        );
        assert_reusable(&mut client, &mut server).await;
    }
}

#[tokio::test]
async fn a_304_may_state_the_length_of_what_it_leaves_out() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig.get().await;
    server
        .send("HTTP/1.1 304 Not Modified\r\nContent-Length: 99\r\n\r\n")
        .await;
    assert_eq!(client.head().await.status(), 304);
    assert_reusable(&mut client, &mut server).await;
}

#[tokio::test]
async fn any_status_passes_as_the_upstreams_own() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let mut client = proxy.connect().await;
    for status in [201, 302, 404, 418, 500, 502, 503, 599, 999] {
        let reply = client.get(&format!("/status/{status}"), &[]).await;
        assert_eq!(reply.line, format!("HTTP/1.1 {status} Echo"));
        assert_eq!(reply.header("proxy-status"), None);
    }
    let seen = echo.seen();
    assert_eq!((seen.requests.len(), seen.connections), (9, 1));
}

#[tokio::test]
async fn old_and_close_delimited_replies_keep_the_client_connected() {
    let mut rig = Rig::start("").await;
    let mut client = rig.proxy.connect().await;
    for reply in [
        "HTTP/1.0 200 OK\r\n\r\nhello",
        "HTTP/1.1 200 OK\r\n\r\nhello",
        "HTTP/1.1 200\r\n\r\nhello",
        "HTTP/1.0 200 OK\r\nContent-Length: 5\r\n\r\nhello",
        "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 5\r\n\r\nhello",
    ] {
        client.begin("GET", "/", &[], b"").await;
        let mut server = rig.upstream.accept().await;
        server.request().await;
        server.send(reply).await;
        if !reply.contains("Content-Length") {
            server.finish().await;
        }
        let reply = client.response().await;
        assert!(reply.line.starts_with("HTTP/1.1 200"), "{reply:?}");
        assert_eq!(
            (&*reply.text(), reply.header("connection")),
            ("hello", None)
        );
        server.closed().await;
    }
}

#[tokio::test]
async fn an_ambiguous_or_malformed_reply_is_502() {
    for reply in [
        "HTTP/1.1 200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "HTTP/1.1 200 OK\r\nContent-Length: 1, 2\r\n\r\nab",
        "HTTP/1.1 200 OK\r\nContent-Length: -1\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: +1\r\n\r\na",
        "HTTP/1.1 200 OK\r\nContent-Length: 99999999999999999999\r\n\r\n",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked, chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 101 Unasked\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n",
        "HTTP/1.1 099 Low\r\n\r\n",
        "SSH-2.0-OpenSSH\r\n",
    ] {
        let mut rig = Rig::start("retries = 0").await;
        let (mut client, mut server) = rig.get().await;
        server.send(reply).await;
        let answer = client.response().await;
        assert_eq!(answer.status(), 502, "{reply:?}");
        assert_ours(&answer, 502);
        server.closed().await;
    }
}

#[tokio::test]
async fn a_connection_with_surplus_bytes_is_never_reused() {
    const SURPLUS: &str = "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nstolen";
    let mut rig = Rig::start("").await;
    for reply in [
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
        "HTTP/1.1 204 No Content\r\n\r\n",
    ] {
        let (mut client, mut server) = rig.get().await;
        server.send(format!("{reply}{SURPLUS}")).await;
        assert!(matches!(&*client.response().await.text(), "ok" | ""));
        server.closed().await;
    }

    let (mut client, mut server) = rig.get().await;
    server.reply("ok").await;
    client.response().await;
    server.send(SURPLUS).await;
    let (mut client, mut fresh) = rig.get().await;
    fresh.reply("mine").await;
    assert_eq!(client.response().await.text(), "mine");
    server.closed().await;
}

#[tokio::test]
async fn interim_replies_are_never_taken_as_final() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig.get().await;
    server
        .send("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 102 Processing\r\n\r\n")
        .await;
    server
        .send("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n")
        .await;
    server.reply("final").await;
    let reply = client.response().await;
    assert_eq!((&*reply.text(), reply.header("link")), ("final", None));
    assert_reusable(&mut client, &mut server).await;
}

#[tokio::test]
async fn expect_gets_exactly_one_100() {
    // An upstream may ignore the expectation, meet it, or overdo it.
    for continues in 0..3 {
        let mut rig = Rig::start("").await;
        let (mut client, mut server) = rig.open(EXPECTING).await;
        server.head().await;
        server
            .send("HTTP/1.1 100 Continue\r\n\r\n".repeat(continues))
            .await;
        assert_eq!(client.response().await.status(), 100);
        client.send("body").await;
        assert_eq!(server.bytes(4).await, b"body");
        server.reply("done").await;
        assert_eq!(client.response().await.text(), "done");
        assert_reusable(&mut client, &mut server).await;
    }
}

#[tokio::test]
async fn expect_gets_the_upstreams_refusal_instead_of_a_100() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig.open(EXPECTING).await;
    assert!(server.head().await.header("expect").is_some());
    server
        .send("HTTP/1.1 401 No\r\nContent-Length: 2\r\n\r\nno")
        .await;
    let reply = client.response().await;
    assert_eq!((reply.status(), &*reply.text()), (401, "no"));
    server.closed().await;
}

#[tokio::test]
async fn an_early_answer_reaches_the_client_whole_every_time() {
    let refusal = noise(20_000);
    let head = "HTTP/1.1 413 Too Large\r\nConnection: close\r\nContent-Length: 20000\r\n\r\n";
    let answer = [head.as_bytes(), &refusal].concat();
    let port = Port::reserve();
    let _serving = port.serve(None, move |mut conn| {
        let answer = answer.clone();
        async move {
            if conn.try_head().await.is_ok() {
                conn.send(answer).await;
            }
        }
    });
    let proxy = Ringway::start(&pool([&port], "")).await;
    let upload = vec![0; 8 << 20];
    for _ in 0..20 {
        // Like most clients, this one reads nothing until it has written everything.
        let reply = proxy.connect().await.call("POST", "/", &[], &upload).await;
        assert_eq!(reply.status(), 413);
        assert!(reply.body == refusal);
    }
}

#[tokio::test]
async fn a_refused_connection_moves_on_with_the_body_intact() {
    let [mut a, b] = Echo::many(["a", "b"]);
    let health = "[pools.api.health]\ninterval = '1h'\nfall = 100";
    let proxy = Ringway::start(&(pool([&a, &b], "") + health)).await;
    a.stop().await;
    let body = noise(300_000);
    let mut client = proxy.connect().await;
    for key in 0..12 {
        let reply = client
            .call("POST", "/", &[("Key", &key.to_string())], &body)
            .await;
        assert_eq!(reply.upstream(), "b");
        assert!(reply.body == body);
    }
}

#[tokio::test]
async fn no_upstream_to_connect_to_is_502() {
    let mut echo = Echo::start("a");
    let proxy = Ringway::start(&(pool([&echo], "") + "[pools.api.health]\ninterval = '1h'")).await;
    echo.stop().await;
    let mut client = proxy.connect().await;
    assert_ours(&client.get("/", &[]).await, 502);
    assert_ours(&client.call("HEAD", "/", &[], b"").await, 502);
    echo.restart();
    assert_eq!(client.get("/", &[]).await.upstream(), "a");
}

#[tokio::test]
async fn a_connection_that_is_never_accepted_is_502() {
    // A listener whose queue is full ignores further handshakes.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener = socket.listen(0).unwrap();
    let address = listener.local_addr().unwrap();
    let _queued = Conn::connect(address).await;
    let config = pool([format!("'{address}'")], "connect_timeout = '100ms'");
    let proxy = Ringway::start(&(config + "[pools.api.health]\ntimeout = '100ms'")).await;
    assert_ours(&proxy.get("/", &[]).await, 502);
}

#[tokio::test]
async fn a_silent_upstream_is_504() {
    let mut rig = Rig::start("response_timeout = '200ms'").await;
    for said in [
        "",
        "HTTP/1.1 200 OK\r\nContent-Le",
        "HTTP/1.1 102 Processing\r\n\r\n",
    ] {
        let (mut client, mut server) = rig.get().await;
        let _ = server.try_send(said.as_bytes()).await;
        assert_ours(&client.response().await, 504);
        server.closed().await;
    }
}

#[tokio::test]
async fn a_close_before_the_head_ends_is_502() {
    let mut rig = Rig::start("retries = 0").await;
    for said in ["", "HTTP/1.1 200 OK\r\nContent-Le"] {
        let (mut client, mut server) = rig.get().await;
        server.send(said).await;
        drop(server);
        assert_ours(&client.response().await, 502);
    }
}
