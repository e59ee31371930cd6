//! What is tried again when an upstream fails, and what never is.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use crate::support::{
    ALERT, Conn, Echo, H2Upstream, NEVER_DOWN, Port, RawUpstream, Ringway, Traffic, key_preferring,
    named, noise, owners_among, pool,
};

/// A scripted owner `a` of `key`, and the next upstream `b`.
struct Pair {
    proxy: Ringway,
    a: RawUpstream,
    b: Echo,
    key: String,
}

impl Pair {
    /// One strike takes an upstream down, and no probe brings it back.
    const STRICT: &str = "[pools.api.health]\ninterval = '1h'\ntimeout = '1m'\nfall = 1\n";

    async fn start(settings: &str, health: &str) -> Self {
        let (a, b) = (RawUpstream::start(), Echo::start("b"));
        let config = pool([named("a", &a, ""), b.to_string()], settings) + health;
        let (proxy, key) = (Ringway::start(&config).await, key_preferring(&["a", "b"]));
        Self { proxy, a, b, key }
    }

    async fn begin(&self, method: &str, body: &[u8]) -> Conn {
        let mut client = self.proxy.connect().await;
        client.begin(method, "/", &[("Key", &self.key)], body).await;
        client
    }

    /// Leaves a connection to `a` in the proxy's pool, and returns its far end.
    async fn pooled(&mut self, fields: &str) -> Conn {
        let mut client = self.begin("GET", b"").await;
        let mut server = self.a.accept().await;
        server.request().await;
        server
            .send(format!(
                "HTTP/1.1 200 OK\r\n{fields}Content-Length: 0\r\n\r\n"
            ))
            .await;
        assert_eq!(client.response().await.status(), 200);
        server
    }

    /// Has `a` read a whole request, write `reply` and close. Returns the client.
    async fn cut(&mut self, method: &str, body: &[u8], reply: &str) -> Conn {
        let client = self.begin(method, body).await;
        let mut server = self.a.accept().await;
        server.request().await;
        server.send(reply).await;
        server.finish().await;
        client
    }

    fn assert_not_retried(&self) {
        assert!(self.a.is_quiet() && self.b.seen().requests.is_empty());
    }
}

#[tokio::test]
async fn an_unsent_request_goes_where_its_key_would_live_and_spends_no_budget() {
    let mut echoes = Echo::many(["a", "b", "c", "d"]);
    let proxy = Ringway::start(&(pool(&echoes, "") + NEVER_DOWN)).await;
    echoes[0].stop().await;
    echoes[1].stop().await;
    let (mut client, body) = (proxy.connect().await, noise(100_000));
    for (key, owner) in owners_among(&["c", "d"]).iter().enumerate() {
        let reply = client
            .call("POST", "/", &[("Key", &key.to_string())], &body)
            .await;
        assert_eq!(reply.upstream(), owner);
        assert!(reply.body == body);
    }
}

#[tokio::test]
async fn retries_limits_how_many_upstreams_are_tried() {
    let mut echoes = Echo::many(["a", "b", "c"]);
    let proxy = Ringway::start(&(pool(&echoes, "") + NEVER_DOWN)).await;
    echoes[0].stop().await;
    echoes[1].stop().await;
    let keys = [["a", "c", "b"], ["a", "b", "c"]].map(|order| key_preferring(&order));
    for (retries, statuses) in [(0, [502, 502]), (1, [200, 502]), (2, [200, 200])] {
        proxy
            .reload(&(pool(&echoes, &format!("retries = {retries}")) + NEVER_DOWN))
            .await;
        for (key, status) in keys.iter().zip(statuses) {
            assert_eq!(
                proxy.get("/", &[("Key", key)]).await.status(),
                status,
                "{retries}"
            );
        }
    }
}

#[tokio::test]
async fn a_stale_connection_is_retried_on_the_same_upstream_without_blame() {
    let mut pair = Pair::start("retries = 0", Pair::STRICT).await;
    let mut server = pair.pooled("").await;
    for (method, body) in [("GET", ""), ("PUT", "state"), ("DELETE", "")] {
        let mut client = pair.begin(method, body.as_bytes()).await;
        server.request().await;
        server.finish().await;
        server = pair.a.accept().await;
        assert_eq!(server.request().await.text(), body);
        server.reply("again").await;
        assert_eq!(client.response().await.text(), "again");
    }
    assert_eq!(pair.proxy.upstream_status("a").await["state"], "up");
    pair.assert_not_retried();
}

#[tokio::test]
async fn a_post_never_runs_twice() {
    let mut pair = Pair::start("", NEVER_DOWN).await;
    for method in ["POST", "PATCH", "PURGE"] {
        for body in [&b""[..], b"order"] {
            let mut client = pair.cut(method, body, "").await;
            assert_eq!(client.response().await.status(), 502);

            let mut server = pair.pooled("").await;
            let mut client = pair.begin(method, body).await;
            server.request().await;
            server.finish().await;
            assert_eq!(client.response().await.status(), 502);
        }
    }
    pair.assert_not_retried();
}

#[tokio::test]
async fn a_post_avoids_a_connection_that_closed_while_idle() {
    let mut pair = Pair::start("", Pair::STRICT).await;
    let mut server = pair.pooled("").await;
    let mut client = pair.proxy.connect().await;
    for _ in 0..100 {
        server.finish().await;
        client
            .begin("POST", "/", &[("Key", &pair.key)], b"order")
            .await;
        server = pair.a.accept().await;
        server.request().await;
        server.reply("done").await;
        assert_eq!(client.response().await.text(), "done");
    }
}

#[tokio::test]
async fn an_idle_connection_is_given_up_by_its_keep_alive_timeout() {
    let mut pair = Pair::start("", NEVER_DOWN).await;
    let mut server = pair.pooled("Keep-Alive: timeout=1, max=100\r\n").await;
    server.closed().await;
}

#[tokio::test]
async fn an_idempotent_request_is_replayed_with_up_to_64_kib_of_body() {
    let mut pair = Pair::start("", NEVER_DOWN).await;
    let mut client = pair.cut("PUT", &noise(65_537), "").await;
    assert_eq!(client.response().await.status(), 502);
    pair.assert_not_retried();

    for (method, length) in [("GET", 0), ("DELETE", 0), ("PUT", 1), ("PUT", 65_536)] {
        let reply = pair.cut(method, &noise(length), "").await.response().await;
        assert_eq!(reply.upstream(), "b");
        assert!(reply.body == noise(length));
    }
}

#[tokio::test]
async fn a_replay_carries_on_with_an_upload_that_was_under_way() {
    let mut pair = Pair::start("", NEVER_DOWN).await;
    let mut client = pair.proxy.connect().await;
    let head = "PUT / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked";
    client
        .send(format!("{head}\r\nKey: {}\r\n\r\n", pair.key))
        .await;
    client.send_chunk("first ").await;
    let mut server = pair.a.accept().await;
    server.head().await;
    server.chunk().await;
    server.finish().await;
    server.rest().await;
    client.send_chunk("second").await;
    let reply = client.ask("0\r\n\r\n").await;
    assert_eq!(
        (reply.upstream(), reply.text().as_str()),
        ("b", "first second")
    );
}

#[tokio::test]
async fn nothing_is_retried_after_a_reply_or_a_timeout() {
    let mut pair = Pair::start("", NEVER_DOWN).await;
    let mut client = pair
        .cut("GET", b"", "HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n")
        .await;
    assert_eq!(client.response().await.status(), 503);
    let mut client = pair
        .cut(
            "GET",
            b"",
            "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\ncut",
        )
        .await;
    assert!(client.try_response().await.is_err());
    let mut client = pair.cut("GET", b"", "not HTTP\r\n\r\n").await;
    assert_eq!(client.response().await.status(), 502);
    pair.assert_not_retried();

    let mut pair = Pair::start("response_timeout = '50ms'", NEVER_DOWN).await;
    let mut client = pair.begin("GET", b"").await;
    let _silent = pair.a.accept().await;
    assert_eq!(client.response().await.status(), 504);
    pair.assert_not_retried();
}

#[tokio::test]
async fn a_stream_that_http2_refused_is_sent_again_whatever_its_method() {
    let mut upstream = H2Upstream::start();
    let proxy = Ringway::start(&(pool([&upstream], "protocol = 'http2'") + NEVER_DOWN)).await;
    let mut client = proxy.connect().await;
    client.begin("POST", "/", &[], b"order").await;
    let mut refused = upstream.accept().await;
    refused.respond.send_reset(h2::Reason::REFUSED_STREAM);
    let mut stream = upstream.accept().await;
    assert_eq!(stream.message().await.text(), "order");
    stream.reply("done");
    assert_eq!(client.response().await.text(), "done");
}

#[tokio::test]
async fn a_poisonous_request_reaches_two_upstreams_and_a_flood_does_not_multiply() {
    let attempts = Arc::new(AtomicUsize::new(0));
    let ports = [(); 4].map(|()| Port::reserve());
    let _serving = ports.each_ref().map(|port| {
        let attempts = attempts.clone();
        port.serve(None, move |mut conn| {
            let attempts = attempts.clone();
            async move {
                attempts.fetch_add(conn.try_request().await.is_ok().into(), Relaxed);
            }
        })
    });
    let proxy = Ringway::start(&(pool(&ports, "retries = 3") + NEVER_DOWN)).await;
    let began = Instant::now();
    assert_eq!(proxy.get("/", &[("Key", "1")]).await.status(), 502);
    assert_eq!(attempts.swap(0, Relaxed), 2);

    for _ in 0..300 {
        assert_eq!(proxy.get("/", &[("Key", "1")]).await.status(), 502);
    }
    let windows = began.elapsed().as_secs() as usize / 10 + 2;
    let replays = attempts.load(Relaxed) - 300;
    assert!(replays <= 300 / 5 + 12 * windows, "{replays} replays");
    assert!(proxy.counted("ringway_retries_total", "denied").await > 0);
}

#[tokio::test]
async fn a_crash_under_load_loses_no_idempotent_request() {
    for method in ["GET", "PUT"] {
        let mut echoes = Echo::many(["a", "b", "c"]);
        let proxy = Ringway::start(&format!("workers = 2{}", pool(&echoes, ""))).await;
        let traffic = Traffic::echoes(&proxy, 64, method).await;
        echoes[0].stop().await;
        proxy.wait_state("a", "down").await;
        traffic.finish().await;
    }
}

#[tokio::test]
async fn a_crash_with_every_request_in_flight_loses_none() {
    let mut pair = Pair::start("", NEVER_DOWN).await;
    let (mut clients, mut servers) = (Vec::new(), Vec::new());
    for _ in 0..100 {
        clients.push(pair.begin("GET", b"").await);
        servers.push(pair.a.accept().await);
    }
    drop((pair.a, servers));
    for mut client in clients {
        assert_eq!(client.response().await.upstream(), "b");
    }
}

#[tokio::test]
async fn without_failover_a_key_reaches_only_its_owner() {
    let mut pair = Pair::start("failover = false", NEVER_DOWN).await;
    assert_eq!(
        pair.cut("GET", b"", "").await.response().await.status(),
        502
    );
    pair.assert_not_retried();

    let mut echoes = Echo::many(["a", "b"]);
    let proxy = Ringway::start(&(pool(&echoes, "failover = false") + NEVER_DOWN)).await;
    let owners = owners_among(&["a", "b"]);
    let assert_a_gives = async |status: u16| {
        for (key, owner) in owners.iter().enumerate() {
            let reply = proxy.get("/", &[("Key", &key.to_string())]).await;
            match owner.as_str() {
                "a" => assert_eq!(reply.status(), status),
                owner => assert_eq!(reply.upstream(), owner),
            }
        }
    };
    echoes[0].stop().await;
    assert_a_gives(502).await;
    proxy
        .reload(&(pool(&echoes, "failover = false") + ALERT))
        .await;
    proxy.wait_state("a", "down").await;
    assert_a_gives(503).await;
    echoes[0].restart();
    proxy.wait_state("a", "up").await;
    assert_eq!(proxy.owners().await, owners);
}
