//! HTTP/1 requests: targets, versions, framing, and what is refused.

use crate::support::{Echo, Rig, Ringway, eventually, pool};

async fn echoing() -> (Ringway, Echo) {
    let echo = Echo::start("a");
    (Ringway::start(&pool([&echo], "")).await, echo)
}

#[tokio::test]
async fn the_target_is_forwarded_byte_for_byte() {
    let (proxy, echo) = echoing().await;
    let mut client = proxy.connect().await;
    for target in [
        "/a%2Fb%2f%41",
        "//a///b/",
        "/a/../b/./c",
        "/../x",
        "/empty?",
        "/q?a=1&&b=%zz+?/",
        "/semi;v=1/@:,$",
        "/q?json={a:[1]}|^`\\",
        "/café?é",
        "/100%",
    ] {
        assert_eq!(client.get(target, &[]).await.status(), 200, "{target}");
        assert_eq!(echo.last().line, format!("GET {target} HTTP/1.1"));
    }
}

#[tokio::test]
async fn any_method_is_forwarded() {
    let (proxy, echo) = echoing().await;
    let mut client = proxy.connect().await;
    for (method, target) in [
        ("PROPFIND", "/"),
        ("PURGE", "/"),
        ("get", "/"),
        ("OPTIONS", "*"),
    ] {
        assert_eq!(client.call(method, target, &[], b"").await.status(), 200);
        assert_eq!(echo.last().line, format!("{method} {target} HTTP/1.1"));
    }
}

#[tokio::test]
async fn a_target_that_the_parser_refuses_is_logged_and_counted() {
    let (proxy, _echo) = echoing().await;
    for target in ["/?a=\"b\"", "/?a=<", "/?a=>"] {
        assert_eq!(proxy.get(target, &[]).await.status(), 400);
    }
    proxy.stderr.wait_for("refused").await;
    eventually("the refusals to be counted", async || {
        let metrics = proxy.admin_get("/metrics").await.text();
        metrics.contains("ringway_refusals_total{reason=\"target\"} 3\n")
    })
    .await;
}

#[tokio::test]
async fn an_absolute_target_names_the_host_but_never_where_we_dial() {
    let (proxy, echo) = echoing().await;
    let other = Echo::start("other");
    let authority = other.address().to_string();
    for (path, forwarded) in [("/a?b", "/a?b"), ("", "/"), ("?q", "/?q")] {
        let reply = proxy.get(&format!("http://{authority}{path}"), &[]).await;
        assert_eq!(reply.upstream(), "a");
        assert_eq!(echo.last().target(), forwarded);
        assert_eq!(echo.last().header("host"), Some(authority.as_str()));
    }
    assert!(other.seen().requests.is_empty());
}

#[tokio::test]
async fn connect_is_refused() {
    let (proxy, echo) = echoing().await;
    let authority = echo.address().to_string();
    let mut client = proxy.connect().await;
    let reply = client
        .call("CONNECT", &authority, &[("Host", &authority)], b"")
        .await;
    assert_eq!(reply.status(), 501);
    assert!(echo.seen().requests.is_empty());
}

#[tokio::test]
async fn malformed_requests_reach_no_upstream() {
    let (proxy, echo) = echoing().await;
    for (fields, status) in [
        ("", 400),
        ("Host: a\r\nHost: b\r\n", 400),
        ("Host: a\r\nHost: a\r\n", 400),
        ("Host: a b\r\n", 400),
        ("Host: a/b\r\n", 400),
        ("Host: user@a\r\n", 400),
        ("Host: a\r\nX : 1\r\n", 400),
        ("Host: a\r\nX: 1\r\n folded\r\n", 400),
        ("Host: a\r\nX: a\0b\r\n", 400),
        ("Host: a\r\nContent-Length: 1\r\nContent-Length: 2\r\n", 400),
        ("Host: a\r\nContent-Length: +5\r\n", 400),
        ("Host: a\r\nTransfer-Encoding: chunked, gzip\r\n", 400),
        ("Host: a\r\nTransfer-Encoding: gzip, chunked\r\n", 501),
        (
            "Host: a\r\nTransfer-Encoding: x\r\nTransfer-Encoding: chunked\r\n",
            501,
        ),
    ] {
        let request = format!("POST / HTTP/1.1\r\n{fields}\r\n0\r\n\r\n");
        let reply = proxy.connect().await.ask(request).await;
        assert_eq!(reply.status(), status, "{fields:?}");
    }
    assert!(echo.seen().requests.is_empty());
}

#[tokio::test]
async fn a_request_framed_twice_is_forwarded_once_at_most_and_ends_the_connection() {
    let (proxy, echo) = echoing().await;
    let mut client = proxy.connect().await;
    let request = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 40\r\nTransfer-Encoding: chunked\r\n\r\n\
                   0\r\n\r\nGET /hidden HTTP/1.1\r\nHost: a\r\n\r\n";
    assert!(matches!(client.ask(request).await.status(), 200 | 400));
    client.closed().await;
    assert!(
        echo.seen()
            .requests
            .iter()
            .all(|r| r.target() == "/" && r.body.is_empty())
    );
}

#[tokio::test]
async fn a_broken_chunk_never_completes_upstream() {
    let mut rig = Rig::start("").await;
    let head = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n";
    let (mut client, mut server) = rig.open(head).await;
    server.head().await;
    assert_eq!(server.chunk().await, b"ok");
    client.send("zz\r\n").await;
    assert_eq!(client.response().await.status(), 400);
    server.closed().await;
}

#[tokio::test]
async fn a_bodyless_request_gains_no_body() {
    let (proxy, echo) = echoing().await;
    let mut client = proxy.connect().await;
    for method in ["GET", "HEAD", "DELETE", "OPTIONS"] {
        client.call(method, "/", &[], b"").await;
        assert_eq!(echo.last().header("transfer-encoding"), None);
        assert_eq!(echo.last().header("content-length"), None);
    }
    client
        .call("POST", "/", &[("Content-Length", "0")], b"")
        .await;
    assert_eq!(echo.last().header("content-length"), Some("0"));
}

#[tokio::test]
async fn a_get_keeps_its_body() {
    let (proxy, _echo) = echoing().await;
    let mut client = proxy.connect().await;
    assert_eq!(client.call("GET", "/", &[], b"sized").await.text(), "sized");
    let chunked = "GET / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: Chunked\r\n\r\n\
                   2;ext=1\r\nab\r\n01\r\nc\r\n0\r\n\r\n";
    assert_eq!(client.ask(chunked).await.text(), "abc");
}

#[tokio::test]
async fn trailers_pass_both_ways() {
    const REST: &str =
        "Transfer-Encoding: chunked\r\nTrailer: X-Sum\r\n\r\n2\r\nhi\r\n0\r\nX-Sum: 7\r\n\r\n";
    let mut rig = Rig::start("").await;
    let request = format!("POST / HTTP/1.1\r\nHost: a\r\nTE: trailers\r\nConnection: TE\r\n{REST}");
    let (mut client, mut server) = rig.open(request).await;
    let request = server.request().await;
    assert_eq!(request.header("te"), Some("trailers"));
    server.send(format!("HTTP/1.1 200 OK\r\n{REST}")).await;
    for message in [request, client.response().await] {
        assert_eq!(
            (&*message.text(), message.trailer("x-sum")),
            ("hi", Some("7"))
        );
    }
}

#[tokio::test]
async fn pipelined_requests_are_answered_in_order() {
    let upstreams = Echo::many(["a", "b", "c"]);
    let proxy = Ringway::start(&pool(&upstreams, "")).await;
    let request =
        |n| format!("PUT / HTTP/1.1\r\nHost: a\r\nKey: {n}\r\nContent-Length: 2\r\n\r\n{n}");
    let mut client = proxy.connect().await;
    client.send((10..60).map(request).collect::<String>()).await;
    for n in 10..60 {
        assert_eq!(client.response().await.text(), n.to_string());
    }
}

#[tokio::test]
async fn a_request_may_arrive_a_byte_at_a_time() {
    let (proxy, _echo) = echoing().await;
    let mut client = proxy.connect().await;
    // It starts as the HTTP/2 preface does.
    for byte in b"PROPFIND / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nhi" {
        client.send([*byte]).await;
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
    }
    assert_eq!(client.response().await.text(), "hi");
}

#[tokio::test]
async fn an_http10_client_needs_no_host_and_gets_no_chunks() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig.open("GET / HTTP/1.0\r\n\r\n").await;
    let request = server.request().await;
    assert_eq!(request.line, "GET / HTTP/1.1");
    assert!(request.header("host").is_some());
    server
        .send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n")
        .await;
    let reply = client.response().await;
    assert_eq!(
        (reply.header("transfer-encoding"), &*reply.text()),
        (None, "hi")
    );
    client.closed().await;
}

#[tokio::test]
async fn each_hop_keeps_its_connection_on_its_own_terms() {
    let (proxy, echo) = echoing().await;
    let mut old = proxy.connect().await;
    for _ in 0..2 {
        let reply = old
            .ask("GET / HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n")
            .await;
        assert_eq!(reply.header("connection"), Some("keep-alive"));
    }
    for request in [
        "GET / HTTP/1.0\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n",
    ] {
        let mut client = proxy.connect().await;
        assert_eq!(client.ask(request).await.status(), 200);
        client.closed().await;
    }
    assert_eq!(echo.seen().connections, 1);
}

#[tokio::test]
async fn an_h2c_offer_is_ignored() {
    let (proxy, echo) = echoing().await;
    let offer = [
        ("Connection", "Upgrade, HTTP2-Settings"),
        ("Upgrade", "h2c"),
        ("HTTP2-Settings", "AAMAAABkAAQCAAAAAAIAAAAA"),
    ];
    assert_eq!(proxy.get("/", &offer).await.status(), 200);
    for (name, _) in offer {
        assert_eq!(echo.last().header(name), None);
    }
}

#[tokio::test]
async fn the_parsers_other_limits_are_as_documented() {
    let echo = Echo::start("a");
    let config = format!("[limits]\nmax_header_size = '1MiB'{}", pool([&echo], ""));
    let proxy = Ringway::start(&config).await;
    let long = |length: usize| "/".repeat(length).into_bytes();
    for (target, status) in [
        (b"/<".to_vec(), 400),
        (b"/`".to_vec(), 400),
        (b"/?\xff".to_vec(), 400),
        (long(65_535), 414),
        (long(65_534), 200),
        (b"/\"?%22%3C%ff#fragment".to_vec(), 200),
    ] {
        let request = [b"GET ", &target[..], b" HTTP/1.1\r\nHost: a\r\n\r\n"].concat();
        assert_eq!(proxy.connect().await.ask(request).await.status(), status);
    }
    assert_eq!(echo.last().target(), "/\"?%22%3C%ff");
}

#[tokio::test]
async fn a_target_that_hyper_refuses_gets_a_reason_and_a_log_line() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let huge = format!("GET / HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(70_000));
    for (request, status, reason) in [
        (
            "GET /?q={\"a\":1} HTTP/1.1\r\nHost: a\r\n\r\n",
            400,
            "percent-encoded",
        ),
        ("GET / HTTP/1.1\r\nHost a\r\n\r\n", 400, "malformed"),
        (&huge, 431, "too large"),
    ] {
        // It is answered in its turn, behind a good request.
        let mut client = proxy.connect().await;
        let good = client
            .ask(format!("GET / HTTP/1.1\r\nHost: a\r\n\r\n{request}"))
            .await;
        assert_eq!(good.status(), 200);
        let refusal = client.response().await;
        assert_eq!(refusal.status(), status);
        assert!(refusal.text().contains(reason), "{}", refusal.text());
        assert_eq!(
            refusal.header("proxy-status"),
            Some("ringway; error=http_request_error")
        );
        client.closed().await;
        let line = proxy.stdout.wait_for(reason).await;
        assert!(
            line.contains(&format!("\"- - HTTP/1.1\" {status} ")),
            "{line}"
        );
    }
}
