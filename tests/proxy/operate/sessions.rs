//! What the commands, `/status` and the metrics say of a pool's sessions.

use serde_json::json;

use super::access_log::entry;
use super::cli::{run, start, table_of};
use super::metrics::expect;
use super::wait::refused;
use crate::support::{ALERT, Echo, KEYS, Ringway, key_preferring, owners_among, pool};

const ON: &str = "sessions = true";

/// A proxy that holds a session for each of the keys `0..KEYS`, and how many of them are on `a`.
async fn busy(echoes: &[Echo; 2]) -> (Ringway, usize) {
    let proxy = start(&pool(echoes, ON)).await;
    let on_a = proxy.owners().await.iter().filter(|&o| o == "a").count();
    (proxy, on_a)
}

#[tokio::test]
async fn status_and_metrics_count_each_upstream_s_sessions() {
    let echoes = Echo::many(["a", "b"]);
    let (proxy, on_a) = busy(&echoes).await;
    proxy.wait_upstream("a", "sessions", on_a).await;
    let counts = [
        ("sessions{pool=api}", KEYS as u32),
        ("upstream_sessions{pool=api,upstream=a}", on_a as u32),
        ("session_events_total{pool=api,event=placed}", KEYS as u32),
    ];
    expect(&proxy, &counts).await;
    let table = run(&proxy.setup, "status").await.out;
    let row = table.lines().find(|line| line.starts_with("  a "));
    assert!(table.contains("100 sessions of at most"), "{table}");
    assert!(row.unwrap().ends_with(&format!(" {on_a}")), "{table}");
}

#[tokio::test]
async fn locate_finds_a_session_that_the_ring_would_move_and_records_nothing() {
    let echoes = Echo::many(["a", "b"]);
    let proxy = start(&pool(&echoes[..1], ON)).await;
    let key = key_preferring(&["b", "a"]);
    proxy.get("/", &[("Key", &key)]).await;
    proxy.reload(&(pool(&echoes, ON) + &table_of(&proxy))).await;
    proxy.wait_state("b", "up").await;

    let ask = async |what: &str| {
        let line = format!("locate --live --json {what}");
        run(&proxy.setup, &line).await.json()
    };
    for what in [key.clone(), format!("--request / -H Key:{key}")] {
        let found = ask(&what).await;
        assert_eq!(found["upstreams"], json!(["a"]));
        let reason = "its session is on a; as a new key it would go to b";
        assert_eq!(found["reason"], reason);
    }
    for _ in 0..2 {
        assert_eq!(ask("unseen").await["session"], false);
    }
}

#[tokio::test]
async fn locate_follows_a_session_as_requests_do_while_every_upstream_is_down() {
    let echoes = Echo::many(["a", "b"]);
    let proxy = start(&(pool(&echoes[..1], ON) + ALERT)).await;
    let key = key_preferring(&["b", "a"]);
    proxy.get("/", &[("Key", &key)]).await;
    (proxy.reload(&(pool(&echoes, ON) + ALERT + &table_of(&proxy)))).await;
    for echo in &echoes {
        echo.set_health(503);
        proxy.wait_state(&echo.name, "down").await;
    }
    let line = format!("locate --live --json {key}");
    assert_eq!(run(&proxy.setup, &line).await.json()["upstreams"][0], "a");
    assert_eq!(proxy.get("/", &[("Key", &key)]).await.upstream(), "a");
}

#[tokio::test]
async fn locate_finds_a_session_in_the_pool_that_a_split_no_longer_chooses() {
    let echoes = Echo::many(["a", "b"]);
    let config = |weights| {
        let old = pool(&echoes[1..], ON).replace("pools.api", "pools.old");
        format!(
            "routes = [{{ split = {weights} }}]{}{old}",
            pool(&echoes[..1], ON)
        )
    };
    let proxy = start(&config("{ api = 0, old = 1 }")).await;
    proxy.get("/", &[("Key", "seen")]).await;
    (proxy.reload(&(config("{ api = 1, old = 0 }") + &table_of(&proxy)))).await;
    for (key, upstream) in [("seen", "b"), ("unseen", "a")] {
        let line = format!("locate --live --json --request / -H Key:{key}");
        assert_eq!(
            run(&proxy.setup, &line).await.json()["upstreams"][0],
            upstream
        );
        assert_eq!(proxy.get("/", &[("Key", key)]).await.upstream(), upstream);
    }
}

#[tokio::test]
async fn plan_counts_the_sessions_that_a_change_would_break() {
    let echoes = Echo::many(["a", "b"]);
    let (proxy, on_a) = busy(&echoes).await;
    proxy.wait_upstream("a", "sessions", on_a).await;
    let new = proxy.setup.path("new.toml");
    let line = format!("plan --live --json --to {}", new.display());
    for (config, [broken, at_risk, lingering]) in [
        (pool(&echoes[1..], ON), [on_a, 0, 0]),
        (
            pool(&echoes[1..], "sessions = true\nlinger = '1m'"),
            [0, 0, on_a],
        ),
        (pool(&echoes, ""), [0, KEYS, 0]),
        (
            pool(&echoes, "sessions = true\nalgorithm = 'maglev'"),
            [0, 0, 0],
        ),
    ] {
        let listener = "[[listeners]]\naddress = '127.0.0.1:0'";
        proxy.setup.write("new.toml", format!("{config}{listener}"));
        let report = run(&proxy.setup, &line).await.json()["sessions"].take();
        let found = ["live", "broken", "at_risk", "lingering"].map(|field| report[field].clone());
        assert_eq!(found, [KEYS, broken, at_risk, lingering], "{config}");
    }
}

#[tokio::test]
async fn a_lingering_upstream_is_drained_once_its_sessions_have_ended() {
    let echoes = Echo::many(["a", "b"]);
    let (proxy, on_a) = busy(&echoes).await;
    let config = |idle| {
        let settings = format!("sessions.idle = '{idle}'\nlinger = '1h'");
        pool(&echoes[1..], &settings) + &table_of(&proxy)
    };
    proxy.reload(&config("1h")).await;
    proxy.wait_state("a", "lingering").await;
    assert_eq!(proxy.owners().await, owners_among(&["a", "b"]));
    refused(&proxy, "a --for drained", &format!("{on_a} sessions here")).await;

    proxy.reload(&config("1s")).await;
    let done = run(&proxy.setup, "wait a --for drained").await;
    assert_eq!((done.code, &*done.out), (0, "a is drained\n"));
}

#[tokio::test]
async fn the_access_log_says_what_the_table_did() {
    let echoes = Echo::many(["a", "b"]);
    let proxy = Ringway::start(&(pool(&echoes, ON) + ALERT + "[log]\nformat = 'json'")).await;
    let key = key_preferring(&["a", "b"]);
    let logged = async |path| {
        proxy.get(path, &[("Key", &key)]).await;
        entry(&proxy, path).await["session"].take()
    };
    assert_eq!([logged("/1").await, logged("/2").await], ["new", "known"]);
    echoes[0].set_health(503);
    proxy.wait_state("a", "down").await;
    assert_eq!([logged("/3").await, logged("/4").await], ["moved", "known"]);
}
