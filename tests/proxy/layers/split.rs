//! A route's `split`.

use std::collections::BTreeSet;

use crate::pin::{PIN, pin_of};
use crate::support::{Echo, KEYS, Ringway, pool};

/// The pools `api` and `canary`, each of one upstream.
fn config([stable, canary]: &[Echo; 2], share: u32, settings: &str) -> String {
    let route = format!(
        "[[routes]]\nsplit = {{ api = {}, canary = {share} }}\n",
        100 - share
    );
    route
        + &pool([stable], settings)
        + &pool([canary], settings).replace("pools.api", "pools.canary")
}

async fn on_canary(proxy: &Ringway) -> BTreeSet<usize> {
    let owners = proxy.owners().await;
    (0..KEYS).filter(|&key| owners[key] == "canary").collect()
}

#[tokio::test]
async fn a_key_stays_in_one_pool_and_a_larger_share_only_gains_keys() {
    let echoes = Echo::many(["stable", "canary"]);
    let proxy = Ringway::start(&config(&echoes, 0, "")).await;
    let mut before = on_canary(&proxy).await;
    assert!(before.is_empty());
    for share in [10, 50, 100] {
        proxy.reload(&config(&echoes, share, "")).await;
        let now = on_canary(&proxy).await;
        assert!(now.is_superset(&before) && now == on_canary(&proxy).await);
        assert!(
            (now.len() * 100 / KEYS).abs_diff(share as usize) <= 10,
            "{share}: {}",
            now.len()
        );
        before = now;
    }
}

#[tokio::test]
async fn requests_without_a_key_are_divided_too() {
    let echoes = Echo::many(["stable", "canary"]);
    let proxy = Ringway::start(&config(&echoes, 50, "")).await;
    let mut client = proxy.connect().await;
    for _ in 0..60 {
        client.get("/", &[]).await;
    }
    assert!(echoes.iter().all(|echo| !echo.seen().requests.is_empty()));
}

#[tokio::test]
async fn a_known_session_stays_where_it_is() {
    let (echoes, settings) = (Echo::many(["stable", "canary"]), "sessions = true");
    let proxy = Ringway::start(&config(&echoes, 30, settings)).await;
    let placed = on_canary(&proxy).await;
    for (share, new_keys_pool) in [(100, "canary"), (0, "stable")] {
        proxy.reload(&config(&echoes, share, settings)).await;
        assert_eq!(on_canary(&proxy).await, placed);
        assert_eq!(
            proxy.get("/", &[("Key", new_keys_pool)]).await.upstream(),
            new_keys_pool
        );
    }
}

#[tokio::test]
async fn a_pin_stays_in_a_retired_pool_until_its_upstream_is_gone() {
    let echoes = Echo::many(["stable", "canary"]);
    let proxy = Ringway::start(&config(&echoes, 100, PIN)).await;
    let pin = pin_of(&proxy.get("/", &[]).await).unwrap();
    let retired = config(&echoes, 0, PIN);
    proxy.reload(&retired).await;
    assert_eq!(
        proxy.get("/", &[("Cookie", &pin)]).await.upstream(),
        "canary"
    );
    proxy
        .reload(&retired.replace("name = \"canary\"", "name = 'other'"))
        .await;
    assert_eq!(
        proxy.get("/", &[("Cookie", &pin)]).await.upstream(),
        "stable"
    );
}
