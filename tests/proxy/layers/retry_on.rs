//! `retry_on`, and retries past several upstreams that have stopped.

use crate::pin::{PIN, pin_of};
use crate::support::{
    Conn, Echo, NEVER_DOWN, Port, Ringway, Serving, key_preferring, named, noise, pool,
};

/// The upstream `a`, which answers 503 for `/busy`.
fn moody() -> (String, Serving, Port) {
    let port = Port::reserve();
    let serving = port.serve(None, async |mut conn: Conn| {
        while let Ok(request) = conn.try_request().await {
            let status = if request.target() == "/busy" {
                503
            } else {
                200
            };
            conn.send(format!(
                "HTTP/1.1 {status} -\r\nServed-By: a\r\nContent-Length: 0\r\n\r\n"
            ))
            .await;
        }
    });
    (named("a", &port, ""), serving, port)
}

#[tokio::test]
async fn only_a_request_that_can_safely_be_sent_again_goes_on() {
    let ((a, _serving, _port), b) = (moody(), Echo::start("b"));
    let proxy = Ringway::start(&(pool([a, b.to_string()], "retry_on = [503]") + NEVER_DOWN)).await;
    let key = key_preferring(&["a", "b"]);
    for (method, size, upstream) in [
        ("GET", 0, "b"),
        ("PUT", 60_000, "b"),
        ("PUT", 70_000, "a"),
        ("POST", 1, "a"),
    ] {
        let body = noise(size);
        let response = proxy
            .connect()
            .await
            .call(method, "/busy", &[("Key", &key)], &body)
            .await;
        assert_eq!(response.upstream(), upstream, "{method} {size}");
        assert!(upstream == "a" || response.body == body);
    }
    for _ in 0..50 {
        assert_eq!(proxy.get("/busy", &[("Key", &key)]).await.status(), 200);
    }
    assert_eq!(proxy.counted("ringway_retries_total", "status").await, 52);
}

#[tokio::test]
async fn the_last_answer_stands_and_a_pool_that_declines_everything_is_not_flooded() {
    let echoes = Echo::many(["a", "b", "c", "d", "e", "f"]);
    let proxy = Ringway::start(&(pool(&echoes, "retry_on = ['5xx']") + NEVER_DOWN)).await;
    let sent = || {
        echoes
            .iter()
            .map(|echo| echo.seen().requests.len())
            .sum::<usize>()
    };
    let mut client = proxy.connect().await;
    let last = client
        .call("PUT", "/status/503", &[("Key", "1")], b"body")
        .await;
    assert_eq!((last.status(), &*last.text(), sent()), (503, "body", 6));
    for _ in 0..100 {
        assert_eq!(
            client.get("/status/503", &[("Key", "1")]).await.status(),
            503
        );
    }
    assert!(sent() < 350, "{}", sent());
}

#[tokio::test]
async fn neither_a_pin_nor_a_session_moves_for_a_status() {
    for affinity in [PIN, "sessions = true"] {
        let ((a, _serving, _port), b) = (moody(), Echo::start("b"));
        let settings = format!("retry_on = [503]\n{affinity}");
        let proxy = Ringway::start(&(pool([a, b.to_string()], &settings) + NEVER_DOWN)).await;
        let key = key_preferring(&["a", "b"]);
        let pin = pin_of(&proxy.get("/", &[("Key", &key)]).await).unwrap_or_default();
        let headers = [("Key", &*key), ("Cookie", &*pin)];
        let retried = proxy.get("/busy", &headers).await;
        assert_eq!((retried.upstream(), pin_of(&retried)), ("b", None));
        assert_eq!(proxy.get("/", &headers).await.upstream(), "a");
    }
}

#[tokio::test]
async fn a_get_outlives_three_of_five_upstreams_stopping_at_once() {
    let names = ["a", "b", "c", "d", "e"];
    let mut echoes = Echo::many(names);
    let proxy = Ringway::start(&(pool(&echoes, "") + NEVER_DOWN)).await;
    proxy.owners().await;
    for echo in &mut echoes[..3] {
        echo.stop().await;
    }
    assert_eq!(
        proxy
            .get("/", &[("Key", &key_preferring(&names))])
            .await
            .upstream(),
        "d"
    );
}

#[tokio::test]
async fn a_replay_takes_no_kept_connection_which_might_be_dead_too() {
    let port = Port::reserve();
    let _dying = port.serve(None, async |mut conn: Conn| drop(conn.try_request().await));
    let last = Echo::start("d");
    let upstreams = [named("a", &port, ""), last.to_string()];
    let proxy = Ringway::start(&(pool(upstreams, "") + NEVER_DOWN)).await;
    proxy
        .get("/", &[("Key", &key_preferring(&["d", "a"]))])
        .await;
    let replayed = proxy
        .get("/", &[("Key", &key_preferring(&["a", "d"]))])
        .await;
    assert_eq!((replayed.upstream(), last.seen().connections), ("d", 2));
}
