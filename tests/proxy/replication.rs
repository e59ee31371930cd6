//! `replication`: best-effort copies for the next upstreams in a key's preference list.

use crate::pin::{PIN, pin_of};
use crate::support::{
    CHUNKED_POST, Echo, NEVER_DOWN, RawUpstream, Ringway, Signal, eventually, key_preferring,
    named, noise, pool,
};

const COPIES: &str = "replication = { copies = 2, methods = ['PUT', 'POST'] }";

async fn wait_for_copies(proxy: &Ringway, outcome: &str, count: u64) {
    let counted = async || proxy.counted("ringway_copies_total", outcome).await == count;
    eventually(&format!("{count} {outcome} copies"), counted).await;
}

#[tokio::test]
async fn listed_methods_are_copied_to_the_next_upstreams() {
    let echoes = Echo::many(["a", "b", "c", "d"]);
    let proxy = Ringway::start(&(pool(&echoes, &COPIES.replace('2', "3")) + NEVER_DOWN)).await;
    let (key, body) = (key_preferring(&["c", "a", "d", "b"]), noise(200_000));
    let headers = [("Key", key.as_str()), ("Ringway-Replica", "7")];
    let mut client = proxy.connect().await;
    for method in ["GET", "DELETE", "PUT"] {
        assert_eq!(
            client
                .call(method, "/item?v=1", &headers, &body)
                .await
                .upstream(),
            "c"
        );
    }
    wait_for_copies(&proxy, "delivered", 2).await;
    for (index, replica) in [(2, None), (0, Some("1")), (3, Some("2"))] {
        let request = echoes[index].last();
        assert_eq!(request.line, "PUT /item?v=1 HTTP/1.1");
        assert_eq!(request.header("ringway-replica"), replica);
        assert_eq!(request.header("key"), Some(key.as_str()));
        assert_eq!(request.header("host"), Some("example.test"));
        assert_eq!(request.header("x-forwarded-for"), Some("127.0.0.1"));
        assert!(request.body == body);
    }
    assert_eq!(
        echoes.each_ref().map(|echo| echo.seen().requests.len()),
        [1, 0, 3, 1]
    );
}

#[tokio::test]
async fn copies_pass_over_an_upstream_that_is_down() {
    let mut echoes = Echo::many(["a", "b", "c"]);
    echoes[1].stop().await;
    let proxy = Ringway::start(&(pool(&echoes, COPIES) + NEVER_DOWN)).await;
    for (order, owner, delivered) in [(["a", "b", "c"], "a", 1), (["b", "c", "a"], "c", 2)] {
        let key = key_preferring(&order);
        let reply = proxy
            .connect()
            .await
            .call("PUT", "/", &[("Key", &key)], b"v")
            .await;
        assert_eq!(reply.upstream(), owner);
        wait_for_copies(&proxy, "delivered", delivered).await;
    }
    assert_eq!(
        echoes.each_ref().map(|echo| echo.seen().requests.len()),
        [2, 0, 2]
    );
}

#[tokio::test]
async fn the_client_never_waits_for_a_copy_and_a_failed_one_is_counted() {
    let (owner, mut replica) = (Echo::start("a"), RawUpstream::start());
    let config = pool([owner.to_string(), named("b", &replica, "")], COPIES) + NEVER_DOWN;
    let proxy = Ringway::start(&config).await;
    let (mut client, key) = (proxy.connect().await, key_preferring(&["a", "b"]));
    for (reply, failed) in [("", 1), ("HTTP/1.1 500 No\r\nConnection: close\r\n\r\n", 2)] {
        assert_eq!(
            client
                .call("POST", "/", &[("Key", &key)], b"v")
                .await
                .upstream(),
            "a"
        );
        let mut copy = replica.accept().await;
        copy.request().await;
        copy.send(reply).await;
        copy.finish().await;
        wait_for_copies(&proxy, "failed", failed).await;
    }
    assert!(replica.is_quiet());
}

#[tokio::test]
async fn a_body_that_is_cut_or_too_large_is_not_copied() {
    let echoes = Echo::many(["a", "b"]);
    let proxy = Ringway::start(&(pool(&echoes, COPIES) + NEVER_DOWN)).await;
    let key = key_preferring(&["a", "b"]);
    let mut cut = proxy.connect().await;
    cut.send(CHUNKED_POST.replace("Host: a", &format!("Host: a\r\nKey: {key}")))
        .await;
    cut.send_chunk("half").await;
    cut.finish().await;
    cut.rest().await;

    let mut client = proxy.connect().await;
    let dropped = proxy.counted("ringway_copies_total", "dropped").await;
    for length in [(1 << 20) + 1, 1 << 20] {
        let reply = client
            .call("PUT", "/", &[("Key", &key)], &noise(length))
            .await;
        assert!(reply.body == noise(length));
    }
    wait_for_copies(&proxy, "delivered", 1).await;
    wait_for_copies(&proxy, "dropped", dropped + 1).await;
    let lengths: Vec<_> = echoes[1]
        .seen()
        .requests
        .iter()
        .map(|copy| copy.body.len())
        .collect();
    assert_eq!(lengths, [1 << 20]);
}

#[tokio::test]
async fn copies_for_a_stalled_upstream_are_dropped_until_it_recovers() {
    let (owner, stalled) = (Echo::start("a"), RawUpstream::start());
    let config = |replica| pool([owner.to_string(), replica], COPIES) + NEVER_DOWN;
    let proxy = Ringway::start(&config(named("b", &stalled, ""))).await;
    let (mut client, key, body) = (
        proxy.connect().await,
        key_preferring(&["a", "b"]),
        noise(1 << 20),
    );
    let mut sent = 0;
    while proxy.counted("ringway_copies_total", "dropped").await == 0 {
        assert!(sent < 100, "100 MiB of copies are waiting");
        assert_eq!(
            client
                .call("PUT", "/", &[("Key", &key)], &body)
                .await
                .status(),
            200
        );
        owner.seen().requests.clear();
        sent += 1;
    }
    drop(stalled);
    wait_for_copies(&proxy, "failed", sent - 1).await;
    let healthy = Echo::start("b");
    proxy.reload(&config(healthy.to_string())).await;
    proxy.wait_state("b", "up").await;
    client.call("PUT", "/", &[("Key", &key)], &body).await;
    wait_for_copies(&proxy, "delivered", 1).await;
}

#[tokio::test]
async fn a_pinned_clients_copies_go_where_it_will_fail_over() {
    let mut echoes = Echo::many(["a", "b", "c", "d"]);
    let proxy = Ringway::start(&(pool(&echoes, &format!("{COPIES}\n{PIN}")) + NEVER_DOWN)).await;
    let mut pins = Vec::new();
    for key in (0..40).map(|key| key.to_string()) {
        let reply = proxy
            .connect()
            .await
            .call("PUT", "/", &[("Key", &key)], key.as_bytes())
            .await;
        pins.extend(
            pin_of(&reply)
                .filter(|_| reply.upstream() == "a")
                .map(|pin| (key, pin)),
        );
    }
    assert!(pins.len() > 5);
    wait_for_copies(&proxy, "delivered", 40).await;
    echoes[0].stop().await;
    for (key, pin) in pins {
        let reply = proxy.get("/", &[("Key", &key), ("Cookie", &pin)]).await;
        let heir = echoes
            .iter()
            .find(|echo| echo.name == reply.upstream())
            .unwrap();
        assert!(heir.seen().requests.iter().any(|copy| copy.text() == key));
    }
}

#[tokio::test]
async fn shutdown_waits_for_copies() {
    let (owner, mut replica) = (Echo::start("a"), RawUpstream::start());
    let config = pool([owner.to_string(), named("b", &replica, "")], COPIES) + NEVER_DOWN;
    let mut proxy = Ringway::start(&format!("shutdown_timeout = '1h'{config}")).await;
    let (mut client, key) = (proxy.connect().await, key_preferring(&["a", "b"]));
    client.call("PUT", "/", &[("Key", &key)], b"v").await;
    let mut copy = replica.accept().await;
    proxy.signal(Signal::TERM);
    client.closed().await;
    for _ in 0..20 {
        assert_eq!(proxy.admin_get("/readyz").await.status(), 503);
    }
    copy.request().await;
    copy.reply("").await;
    assert_eq!(proxy.exited().await.code(), Some(0));
}
