//! What moves a session, and what does not.

use super::*;

const SESSIONS: &str = "sessions = true";

#[tokio::test]
async fn a_session_leaves_an_upstream_that_is_down_and_stays_away() {
    let apps = App::pair();
    let proxy = Ringway::start(&config(&apps, SESSIONS)).await;
    let (active, quiet) = (key_of("a", 0), key_of("b", 0));
    issue(
        &proxy,
        "a",
        &[&format!("Id: {active}"), &format!("Id: {quiet}")],
    )
    .await;
    apps[0].set_healthy(false);
    proxy.wait_state("a", "down").await;
    assert_eq!(owner(&proxy, &active).await, "b");

    apps[0].set_healthy(true);
    proxy.wait_state("a", "up").await;
    assert_eq!(owner(&proxy, &active).await, "b");
    assert_eq!(
        owner(&proxy, &quiet).await,
        "a",
        "it sent nothing meanwhile"
    );
}

#[tokio::test]
async fn a_session_moves_only_to_an_upstream_that_has_answered() {
    let apps = App::pair();
    let (proxy, id) = (
        Ringway::start(&config(&apps, SESSIONS)).await,
        key_of("a", 0),
    );
    assert_eq!(owner(&proxy, &id).await, "a");
    apps[0].set_healthy(false);
    proxy.wait_state("a", "down").await;
    let failed = proxy
        .connect()
        .await
        .call("POST", "/drop/b", &[("Id", &id)], b"x")
        .await;
    assert_eq!(failed.status(), 502);

    apps[0].set_healthy(true);
    proxy.wait_state("a", "up").await;
    assert_eq!(owner(&proxy, &id).await, "a");
}

#[tokio::test]
async fn one_failed_request_moves_no_session_but_a_new_key_is_recorded_where_it_was_served() {
    let apps = App::pair();
    let settings = pool(&apps, &format!("{KEY}\n{SESSIONS}")) + crate::support::NEVER_DOWN;
    let (proxy, known, new) = (
        Ringway::start(&settings).await,
        key_of("a", 0),
        key_of("a", 1),
    );
    assert_eq!(owner(&proxy, &known).await, "a");
    for (id, after) in [(known, "a"), (new, "b")] {
        assert_eq!(proxy.get("/drop/a", &[("Id", &id)]).await.upstream(), "b");
        assert_eq!(owner(&proxy, &id).await, after);
    }
}

#[tokio::test]
async fn a_session_leaves_an_upstream_that_is_removed_and_stays_away() {
    let apps = App::pair();
    let (proxy, id) = (
        Ringway::start(&config(&apps, SESSIONS)).await,
        key_of("a", 0),
    );
    assert_eq!(owner(&proxy, &id).await, "a");
    proxy.reload(&config(&apps[1..], SESSIONS)).await;
    assert_eq!(owner(&proxy, &id).await, "b");
    proxy.reload(&config(&apps, SESSIONS)).await;
    proxy.wait_state("a", "up").await;
    assert_eq!(owner(&proxy, &id).await, "b");
}

#[tokio::test]
async fn a_session_follows_its_upstream_to_a_new_address() {
    let [a, b] = App::pair();
    let (proxy, id) = (
        Ringway::start(&config([&a, &b], SESSIONS)).await,
        key_of("b", 0),
    );
    issue(&proxy, "a", &[&format!("Id: {id}")]).await;
    let moved = App::start("a");
    proxy.reload(&config([&b, &moved], SESSIONS)).await;
    drop(a);
    assert_eq!(owner(&proxy, &id).await, "a");
}

#[tokio::test]
async fn a_draining_or_lingering_upstream_keeps_its_sessions_and_gets_no_new_one() {
    for state in ["draining", "lingering"] {
        let (mut apps, settings) = (App::pair(), "sessions = true\nlinger = '1h'");
        let (proxy, id) = (
            Ringway::start(&config(&apps, settings)).await,
            key_of("a", 0),
        );
        assert_eq!(owner(&proxy, &id).await, "a");
        apps[0].is_draining = true;
        proxy
            .reload(&config(
                &apps[usize::from(state == "lingering")..],
                settings,
            ))
            .await;
        proxy.wait_state("a", state).await;
        assert_eq!(owner(&proxy, &id).await, "a", "{state}");
        assert_eq!(owner(&proxy, &key_of("a", 1)).await, "b", "{state}");
        assert_eq!(proxy.upstream_status("a").await["sessions"], 1);
    }
}
