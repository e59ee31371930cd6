//! `max_requests` and `queue_timeout`.

use crate::support::{
    CHUNKED_REPLY, Conn, Echo, NEVER_DOWN, RawUpstream, Rig, Ringway, key_preferring, named, pool,
};

/// Sends a request that must wait, and returns once it is the `count`th in flight.
async fn enqueue(proxy: &Ringway, key: &str, count: u64) -> Conn {
    let mut client = proxy.connect().await;
    client
        .begin("GET", &format!("/{count}"), &[("Key", key)], b"")
        .await;
    proxy.wait_upstream("a", "in_flight", count).await;
    client
}

#[tokio::test]
async fn requests_wait_in_order_for_their_own_upstream_on_any_worker() {
    let (mut a, b) = (RawUpstream::start(), Echo::start("b"));
    let upstreams = [named("a", &a, ""), b.to_string()];
    let settings = "max_requests = 1\nqueue_timeout = 'none'";
    let proxy = Ringway::start(&format!(
        "workers = 2{}{NEVER_DOWN}",
        pool(upstreams, settings)
    ))
    .await;
    let (key, mut clients) = (key_preferring(&["a", "b"]), Vec::new());
    for count in 1..=5 {
        clients.push(enqueue(&proxy, &key, count).await);
    }
    assert_eq!(
        proxy
            .get("/", &[("Key", &key_preferring(&["b", "a"]))])
            .await
            .upstream(),
        "b"
    );
    drop(clients.remove(2));
    proxy.wait_upstream("a", "in_flight", 4).await;

    for (client, target) in clients.iter_mut().zip(["/1", "/2", "/4", "/5"]) {
        let mut server = a.accept().await;
        assert_eq!(server.request().await.target(), target);
        assert!(a.is_quiet());
        server
            .send("HTTP/1.1 204 Done\r\nConnection: close\r\n\r\n")
            .await;
        assert_eq!(client.response().await.status(), 204);
    }
}

#[tokio::test]
async fn a_stream_holds_its_place_to_its_end_and_those_who_wait_too_long_get_503() {
    for timeout in ["0s", "50ms"] {
        let settings = format!("max_requests = 1\nqueue_timeout = '{timeout}'");
        let mut rig = Rig::start(&settings).await;
        let (mut client, mut server) = rig.get().await;
        server.send(CHUNKED_REPLY).await;
        let mut response = client.head().await;
        for _ in 0..5 {
            let refused = rig.proxy.get("/", &[]).await;
            assert_eq!(refused.status(), 503);
            assert_eq!(
                refused.header("proxy-status"),
                Some("ringway; error=connection_limit_reached")
            );
        }
        server.send("0\r\n\r\n").await;
        client.try_body(&mut response).await.unwrap();
        client.begin("GET", "/next", &[], b"").await;
        assert_eq!(server.request().await.target(), "/next");
    }
}

#[tokio::test]
async fn a_reload_counts_the_requests_that_are_already_in_flight() {
    let mut a = RawUpstream::start();
    let config = |a: &RawUpstream, more| {
        pool(
            [named("a", a, "")],
            &format!("max_requests = 1\nqueue_timeout = '0s'\n{more}"),
        )
    };
    let proxy = Ringway::start(&config(&a, "")).await;
    let (_client, _server) = (enqueue(&proxy, "1", 1).await, a.accept().await);
    proxy.reload(&config(&a, "retries = 1")).await;
    assert_eq!(proxy.get("/", &[]).await.status(), 503);
}
