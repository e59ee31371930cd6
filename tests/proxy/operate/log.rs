//! The operational log.

use std::time::Instant;

use serde_json::Value;

use super::metrics::expect;
use crate::support::{Echo, Ringway, pool};

#[tokio::test]
async fn a_repeating_error_gets_a_line_a_second() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let began = Instant::now();
    for _ in 0..100 {
        proxy.connect().await.ask("\0\r\n\r\n").await;
    }
    expect(&proxy, &[("refusals_total{reason=malformed}", 100)]).await;
    // Its line comes after theirs.
    proxy.hang_up().await;
    let lines = proxy
        .stderr
        .all()
        .concat()
        .matches("refused a client")
        .count();
    let most = began.elapsed().as_secs() as usize + 1;
    assert!((1..=most).contains(&lines), "{lines} lines");
}

#[tokio::test]
async fn a_reload_changes_the_level_and_the_format() {
    let echo = Echo::start("a");
    let config = format!(
        "[[routes]]\npath = '/in'\npool = 'api'\n{}",
        pool([&echo], "")
    );
    let proxy = Ringway::start(&config).await;
    proxy.get("/out", &[]).await;
    proxy
        .reload(&(config + "[log]\nlevel = 'debug'\nformat = 'json'"))
        .await;
    proxy.get("/out", &[]).await;
    let line = proxy.stderr.wait_for("no_route").await;
    let line: Value = serde_json::from_str(&line).expect("only the second request is logged");
    assert_eq!([&line["level"], &line["client"]], ["DEBUG", "127.0.0.1"]);
}
