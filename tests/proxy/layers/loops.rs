//! Requests that come back.

use crate::support::{Echo, NEVER_DOWN, Ringway, pool};

fn forwarding_to(next: &Ringway) -> String {
    pool([format!("'{}'", next.listeners[0])], "") + NEVER_DOWN
}

#[tokio::test]
async fn a_chain_of_instances_works_and_a_circle_fails_quickly() {
    let echo = Echo::start("a");
    let inner = Ringway::start(&pool([&echo], "")).await;
    let outer = Ringway::start(&forwarding_to(&inner)).await;
    assert_eq!(
        outer.get("/", &[("CDN-Loop", "cdn.test")]).await.upstream(),
        "a"
    );
    let request = echo.last();
    let passed = request.all("cdn-loop");
    assert!(
        matches!(passed[..], ["cdn.test", first, second] if first != second),
        "{passed:?}"
    );

    // An application that calls itself through the proxy, and copies its headers.
    assert_eq!(
        outer
            .get("/", &[("CDN-Loop", &passed.join(", "))])
            .await
            .upstream(),
        "a"
    );

    inner.reload(&forwarding_to(&outer)).await;
    let response = outer.get("/", &[]).await;
    assert_eq!(response.status(), 502);
    assert_eq!(
        response.header("proxy-status"),
        Some("ringway; error=proxy_loop_detected")
    );
}
