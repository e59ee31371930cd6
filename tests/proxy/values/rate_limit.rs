//! A route's `rate_limit`. The rates are so slow that nothing refills during a test.

use super::{post, tables, with_preamble, with_routes};
use crate::support::{Echo, H2Client, Ringway, eventually, pool};

async fn statuses<const N: usize>(proxy: &Ringway, targets: [&str; N]) -> [u16; N] {
    let mut statuses = [0; N];
    for (status, target) in statuses.iter_mut().zip(targets) {
        *status = proxy.get(target, &[]).await.status();
    }
    statuses
}

#[tokio::test]
async fn past_the_burst_the_answer_is_429_with_the_time_to_wait() {
    let route = "rate_limit = { rate = '1/h', burst = 3 }\nresponse_headers.set.Allow-Origin = '*'";
    let (proxy, echo) = with_routes(&[route, "path = '/free'"]).await;
    assert_eq!(statuses(&proxy, ["/"; 4]).await, [200, 200, 200, 429]);

    let mut conn = proxy.connect().await;
    let h2 = H2Client::connect(proxy.listeners[0]).await;
    for reply in [
        conn.get("/", &[("X-Forwarded-For", "127.9.9.9")]).await,
        h2.get("/", &[]).await,
    ] {
        assert_eq!(
            (reply.status(), reply.header("allow-origin")),
            (429, Some("*"))
        );
        let wait: u32 = reply.header("retry-after").unwrap().parse().unwrap();
        assert!((3300..=3600).contains(&wait), "{wait}");
    }
    assert_eq!(echo.seen().requests.len(), 3);
    assert_eq!(conn.get("/free", &[]).await.status(), 200);
    assert_eq!(
        proxy.counted("ringway_refusals_total", "rate_limit").await,
        3
    );
    proxy.stderr.wait_for("rate_limit of route 1").await;
    proxy.stdout.wait_for("\"GET / HTTP/2.0\" 429").await;
}

#[tokio::test]
async fn each_value_has_its_own_allowance_and_those_without_one_share() {
    let route = "rate_limit = { by = ['query:key', 'query:user', 'json:user'], rate = '1/h' }";
    let (proxy, echo) = with_routes(&[route]).await;
    let targets = [
        "/?key=secret",
        "/?key=b",
        "/?user=b",
        "/x?key=s%65cret",
        "/",
        "/?key=",
    ];
    assert_eq!(
        statuses(&proxy, targets).await,
        [200, 200, 200, 429, 200, 429]
    );
    for (user, status) in [("a", 200), ("b", 200), ("a", 429)] {
        let body = format!(r#"{{"user":"{user}"}}"#);
        assert_eq!(post(&proxy, &[], body).await.status(), status);
    }
    assert_eq!(echo.last().text(), r#"{"user":"b"}"#);
    proxy.stdout.wait_for("/x?key=***").await;
}

#[tokio::test]
async fn all_workers_draw_on_one_allowance() {
    let (proxy, echo) = with_preamble("workers = 4", &["rate_limit.rate = '100/100d'"]).await;
    let mut clients = tokio::task::JoinSet::new();
    for _ in 0..16 {
        let mut conn = proxy.connect().await;
        clients.spawn(async move {
            for _ in 0..20 {
                assert!(matches!(conn.get("/", &[]).await.status(), 200 | 429));
            }
        });
    }
    clients.join_all().await;
    assert_eq!(echo.seen().requests.len(), 100);
}

#[tokio::test]
async fn a_reload_keeps_the_counts_of_each_limit_that_it_leaves_alone() {
    let [a, b] = Echo::many(["a", "b"]);
    let kept = "path = '/kept'\nrate_limit.rate = '1/h'";
    let before = tables(&[kept, "path = '/raised'\nrate_limit.rate = '1/h'"]);
    let proxy = Ringway::start(&(before + &pool([&a], ""))).await;
    assert_eq!(statuses(&proxy, ["/kept", "/raised"]).await, [200, 200]);

    let after = tables(&[
        "path = '/new'\nrate_limit.rate = '1/h'\nrespond.status = 204",
        "path = '/raised'\nrate_limit.rate = '2/h'",
        &format!("{kept}\nstrip_path = true"),
    ]);
    proxy.reload(&(after + &pool([&a, &b], ""))).await;
    let targets = ["/kept", "/raised", "/new", "/new"];
    assert_eq!(statuses(&proxy, targets).await, [429, 200, 204, 429]);
}

#[tokio::test]
async fn an_allowance_refills() {
    let (proxy, _echo) = with_routes(&["rate_limit = { rate = '5/s', burst = 1 }"]).await;
    let mut conn = proxy.connect().await;
    for status in [429, 200] {
        eventually("the other answer", async || {
            conn.get("/", &[]).await.status() == status
        })
        .await;
    }
}

#[tokio::test]
async fn no_spelling_of_a_path_escapes_its_limit() {
    let (proxy, _echo) = with_routes(&["path = '/login'\nrate_limit.rate = '1/h'", ""]).await;
    let targets = [
        "/login", "/login/", "//login", "/%6cogin", "/login;a", "/other;a",
    ];
    assert_eq!(
        statuses(&proxy, targets).await,
        [200, 429, 400, 400, 400, 200]
    );
}
