//! `ramp` and `handoff`: what happens to the keys that a change moves.

use std::time::Instant;

use crate::support::{
    ALERT, Echo, KEYS, NEVER_DOWN, Ringway, eventually, key_preferring, owners_among, pool, within,
};

const HANDOFF: &str = "handoff = '1h'";

/// The owner of `key`, and the previous owner that it is told of, whose address must come too.
async fn handoff(proxy: &Ringway, echoes: &[Echo], key: &str) -> (String, Option<String>) {
    let forged = [
        ("Ringway-Previous-Upstream", "forged"),
        ("Ringway-Previous-Address", "forged:1"),
    ];
    let reply = proxy.get("/", &[("Key", key), forged[0], forged[1]]).await;
    let echo = |name: &str| echoes.iter().find(|echo| echo.name == name).expect(name);
    let request = echo(reply.upstream()).last();
    let previous = request.header("ringway-previous-upstream");
    let address = previous.map(|name| echo(name).address().to_string());
    assert_eq!(
        request.header("ringway-previous-address"),
        address.as_deref()
    );
    (reply.upstream().to_owned(), previous.map(String::from))
}

/// Requires each key's owner to be told of the latest other owner in `history`, oldest first.
async fn assert_handoffs(proxy: &Ringway, echoes: &[Echo], history: &[Vec<String>]) {
    for key in 0..KEYS {
        let mut owners = history.iter().rev().map(|owners| owners[key].clone());
        let owner = owners.next().unwrap();
        let previous = owners.find(|previous| *previous != owner);
        assert_eq!(
            handoff(proxy, echoes, &key.to_string()).await,
            (owner, previous),
            "key {key}"
        );
    }
}

/// Watches keys until they are where `after` says. Each may move once, and no sooner than a
/// ramp of three seconds from `began` allows.
async fn assert_ramps(proxy: &Ringway, began: Instant, before: &[String], after: &[String]) {
    let mut last = before.to_vec();
    within("the ramp to end", async {
        while last != after {
            let now = proxy.owners().await;
            for key in 0..KEYS {
                assert!(
                    now[key] == last[key] || now[key] == after[key],
                    "key {key} strayed"
                );
            }
            let share = moved(before, &now) as f64 / moved(before, after) as f64;
            let due = began.elapsed().as_secs_f64() / 3.0;
            assert!(share < due + 0.25, "{share} moved when {due} was due");
            last = now;
            // A reload that changes nothing must neither restart the ramp nor end it.
            proxy.hang_up().await;
        }
    })
    .await;
}

fn moved(before: &[String], after: &[String]) -> usize {
    before.iter().zip(after).filter(|(a, b)| a != b).count()
}

#[tokio::test]
async fn a_joining_upstream_takes_each_key_once_and_gradually() {
    let echoes = Echo::many(["a", "b", "c"]);
    for algorithm in ["ring", "maglev"] {
        let settings = format!("algorithm = '{algorithm}'\nramp = '3s'");
        let config = |count| pool(&echoes[..count], &settings) + NEVER_DOWN;
        let after = Ringway::start(&config(3)).await.owners().await;
        let proxy = Ringway::start(&config(2)).await;
        let before = proxy.owners().await;
        let began = Instant::now();
        proxy.reload(&config(3)).await;
        assert_ramps(&proxy, began, &before, &after).await;
        proxy.wait_state("c", "up").await;
    }
}

#[tokio::test]
async fn a_recovering_upstream_ramps_but_a_failing_one_loses_its_keys_at_once() {
    let echoes = Echo::many(["a", "b"]);
    let proxy = Ringway::start(&(pool(&echoes, "ramp = '3s'") + ALERT)).await;
    echoes[0].set_health(500);
    proxy.wait_state("a", "down").await;
    assert_eq!(proxy.owners().await, owners_among(&["b"]));
    let began = Instant::now();
    echoes[0].set_health(200);
    assert_ramps(
        &proxy,
        began,
        &owners_among(&["b"]),
        &owners_among(&["a", "b"]),
    )
    .await;
}

#[tokio::test]
async fn overlapping_ramps_move_no_key_early_and_strand_none() {
    let echoes = Echo::many(["a", "b", "c", "d"]);
    let config = |count| pool(&echoes[..count], "ramp = '400d'") + ALERT;
    let proxy = Ringway::start(&config(2)).await;
    for (count, name) in [(3, "c"), (4, "d")] {
        proxy.reload(&config(count)).await;
        proxy.wait_state(name, "ramping").await;
        assert_eq!(proxy.owners().await, owners_among(&["a", "b"]));
    }
    for echo in &echoes[..2] {
        echo.set_health(500);
        proxy.wait_state(&echo.name, "down").await;
    }
    assert!(
        proxy
            .owners()
            .await
            .iter()
            .all(|owner| owner == "c" || owner == "d")
    );
}

#[tokio::test]
async fn a_key_that_loses_its_owner_in_a_ramp_goes_straight_to_its_last() {
    let echoes = Echo::many(["a", "b", "c"]);
    let config = |echoes: &[Echo]| pool(echoes, "ramp = '400d'\nhandoff = '1h'") + NEVER_DOWN;
    let proxy = Ringway::start(&config(&echoes[..2])).await;
    proxy.reload(&config(&echoes)).await;
    proxy.wait_state("c", "ramping").await;
    proxy.reload(&config(&echoes[1..])).await;
    let (before, after) = (owners_among(&["a", "b"]), owners_among(&["b", "c"]));
    let now =
        (before.iter().zip(after)).map(|(old, new)| if old == "a" { new } else { old.clone() });
    let now = now.collect();
    assert_handoffs(&proxy, &echoes, &[before, now]).await;
}

#[tokio::test]
async fn start_up_is_not_a_change() {
    let echoes = Echo::many(["a", "b", "c"]);
    let proxy = Ringway::start(&(pool(&echoes, "ramp = '1h'\nhandoff = '1h'") + NEVER_DOWN)).await;
    assert_handoffs(&proxy, &echoes, &[owners_among(&["a", "b", "c"])]).await;
    for echo in &echoes {
        assert_eq!(proxy.upstream_status(&echo.name).await["state"], "up");
    }
}

#[tokio::test]
async fn handoff_names_the_previous_owner_through_reloads_and_further_changes() {
    let echoes = Echo::many(["a", "b", "c", "d"]);
    for algorithm in ["ring", "modulo"] {
        let settings = format!("{HANDOFF}\nalgorithm = '{algorithm}'");
        let proxy = Ringway::start(&(pool(&echoes[..2], &settings) + NEVER_DOWN)).await;
        let mut history = vec![proxy.owners().await];
        for members in [&echoes[..3], &echoes[..], &echoes[1..]] {
            // More reloads than the history has room for, were they changes.
            for retries in 0..10 {
                proxy
                    .reload(
                        &(pool(members, &format!("{settings}\nretries = {retries}")) + NEVER_DOWN),
                    )
                    .await;
            }
            proxy.wait_state(&members.last().unwrap().name, "up").await;
            let owners = proxy.owners().await;
            assert!(moved(history.last().unwrap(), &owners) > 0);
            history.push(owners);
            assert_handoffs(&proxy, &echoes, &history).await;
        }
    }
}

#[tokio::test]
async fn handoff_follows_health_and_drain() {
    let echoes = Echo::many(["a", "b"]);
    let proxy = Ringway::start(&(pool(&echoes, HANDOFF) + ALERT)).await;
    let key = key_preferring(&["a", "b"]);
    for (status, state, owner, previous) in [(500, "down", "b", "a"), (200, "up", "a", "b")] {
        echoes[0].set_health(status);
        proxy.wait_state("a", state).await;
        assert_eq!(
            handoff(&proxy, &echoes, &key).await,
            (owner.into(), Some(previous.into()))
        );
    }
    let upstreams = [
        echoes[0].to_string().replace(" }", ", drain = true }"),
        echoes[1].to_string(),
    ];
    proxy.reload(&(pool(upstreams, HANDOFF) + ALERT)).await;
    assert_eq!(
        handoff(&proxy, &echoes, &key).await,
        ("b".into(), Some("a".into()))
    );
}

#[tokio::test]
async fn handoff_ends_with_its_window() {
    let echoes = Echo::many(["a", "b"]);
    let config = |count| pool(&echoes[..count], "handoff = '300ms'") + NEVER_DOWN;
    let proxy = Ringway::start(&config(1)).await;
    proxy.reload(&config(2)).await;
    let key = key_preferring(&["b", "a"]);
    let is_over = async || handoff(&proxy, &echoes, &key).await == ("b".into(), None);
    eventually("the window to end", is_over).await;
}

#[tokio::test]
async fn handoff_waits_for_a_ramp_to_move_the_key() {
    let echoes = Echo::many(["a", "b"]);
    let config = |count| pool(&echoes[..count], "handoff = '1h'\nramp = '2s'") + NEVER_DOWN;
    let proxy = Ringway::start(&config(1)).await;
    proxy.reload(&config(2)).await;
    eventually("the ramp to end", async || {
        let over = proxy.upstream_status("b").await["state"] == "up";
        for key in 0..20 {
            let (owner, previous) = handoff(&proxy, &echoes, &key.to_string()).await;
            assert_eq!(previous.as_deref(), (owner == "b").then_some("a"));
        }
        over
    })
    .await;
    assert_handoffs(
        &proxy,
        &echoes,
        &[owners_among(&["a"]), owners_among(&["a", "b"])],
    )
    .await;
}

#[tokio::test]
async fn handoff_remembers_eight_changes() {
    let echoes = Echo::many(["a", "b", "c"]);
    let proxy = Ringway::start(&(pool(&echoes[..1], HANDOFF) + NEVER_DOWN)).await;
    // It moves with the first change, and with none of the others.
    let key = key_preferring(&["b", "c", "a"]);
    for change in 1..=9 {
        proxy
            .reload(&(pool(&echoes[..3 - change % 2], HANDOFF) + NEVER_DOWN))
            .await;
        proxy.wait_state(["c", "b"][change % 2], "up").await;
        let previous = (change <= 8).then(|| "a".into());
        assert_eq!(handoff(&proxy, &echoes, &key).await, ("b".into(), previous));
    }
}
