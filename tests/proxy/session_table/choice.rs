//! A valid pin wins, then the table, then the usual placement, whose choice is recorded.

use super::*;
use crate::pin::{PIN, pin_of};
use crate::support::{Echo, Setup, owners_among};

#[tokio::test]
async fn known_keys_stay_through_a_scale_up_and_new_keys_follow_the_ring() {
    let upstreams = Echo::many(["a", "b", "c", "d"]);
    let proxy = Ringway::start(&pool(&upstreams[..3], "sessions = true")).await;
    let before = proxy.owners().await;
    assert_eq!(before, owners_among(&["a", "b", "c"]));

    proxy.reload(&pool(&upstreams, "sessions = true")).await;
    proxy.wait_state("d", "up").await;
    assert_ne!(before, owners_among(&["a", "b", "c", "d"]));
    assert_eq!(proxy.owners().await, before);
    let mut served = Vec::new();
    for key in 0..40 {
        served.push(
            proxy
                .get("/", &[("Key", &format!("new {key}"))])
                .await
                .upstream()
                .to_owned(),
        );
    }
    assert!(served.contains(&"d".to_owned()));
    wait_sessions(&proxy, 140).await;
}

#[tokio::test]
async fn every_worker_knows_what_any_has_learned() {
    let apps = App::pair();
    let proxy = Ringway::start(&format!(
        "workers = 3\n{}",
        config(&apps, "sessions = true")
    ))
    .await;
    let id = key_of("b", 0);
    issue(&proxy, "a", &[&format!("Id: {id}")]).await;
    let mut held = Vec::new();
    for _ in 0..6 {
        let mut conn = proxy.connect().await;
        assert_eq!(conn.get("/", &[("Id", &id)]).await.upstream(), "a");
        held.push(conn);
    }
}

#[tokio::test]
async fn a_pin_outranks_the_table() {
    let apps = App::pair();
    let proxy = Ringway::start(&config(&apps, &format!("sessions = true\n{PIN}"))).await;
    let (id, pin) = (
        key_of("b", 0),
        pin_of(&issue(&proxy, "b", &[]).await).unwrap(),
    );
    issue(&proxy, "a", &[&format!("Id: {id}")]).await;
    let pinned = proxy.get("/", &[("Id", &id), ("Cookie", &pin)]).await;
    assert_eq!(pinned.upstream(), "b");
    assert_eq!(owner(&proxy, &id).await, "a");
}

#[tokio::test]
async fn load_bound_steers_only_new_keys() {
    let apps = App::pair();
    let proxy = Ringway::start(&config(&apps, "sessions = true\nload_bound = 1.0")).await;
    let (known, new, mut streams) = (key_of("a", 0), key_of("a", 1), Vec::new());
    for _ in 0..20 {
        let mut conn = proxy.connect().await;
        conn.begin("POST", "/stream", &[("Id", &known)], b"x").await;
        assert_eq!(conn.head().await.upstream(), "a");
        streams.push(conn);
    }
    assert_eq!(owner(&proxy, &new).await, "b");
    drop(streams);
    proxy.wait_upstream("a", "in_flight", 0).await;
    assert_eq!(owner(&proxy, &new).await, "b");
}

#[tokio::test]
async fn pools_keep_their_tables_apart() {
    let apps = App::pair();
    let routes = "[[routes]]\npool = 'api'\n[[routes]]\npath = '/other'\npool = 'other'\n";
    let api = config(&apps, "sessions = true");
    let both = format!("{routes}{api}{}", api.replace("pools.api", "pools.other"));
    let (proxy, id) = (Ringway::start(&both).await, key_of("b", 0));
    issue(&proxy, "a", &[&format!("Id: {id}")]).await;
    assert_eq!(proxy.get("/other", &[("Id", &id)]).await.upstream(), "b");
    assert_eq!(owner(&proxy, &id).await, "a");
}

#[tokio::test]
async fn a_reload_that_fails_changes_no_session() {
    let apps = App::pair();
    let (mut proxy, id) = (
        Ringway::start(&config(&apps, "sessions = true")).await,
        key_of("b", 0),
    );
    issue(&proxy, "a", &[&format!("Id: {id}")]).await;
    proxy.allow_error("reload failed");
    proxy
        .setup
        .configure(&format!("workers = 2\n{}", config(&apps, "")));
    assert!(proxy.hang_up().await.contains("reload failed"));
    assert_eq!(owner(&proxy, &id).await, "a");
}

#[tokio::test]
async fn sessions_need_failover() {
    let setup = Setup::new(&config(&App::pair(), "sessions = true\nfailover = false"));
    let output = setup.command(&["check"]).await;
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && error.contains("failover"),
        "{error}"
    );
}
