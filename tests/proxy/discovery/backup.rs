//! Priority tiers: `backup`, and SRV priorities.

use crate::dns::ip;
use crate::support::{ALERT, Echo, NEVER_DOWN, NameServer, Ringway, named, owners_among, pool};

fn backup(echo: &Echo) -> String {
    let address = format!("'{}'", echo.address());
    named(&echo.name, address, ", backup = true")
}

#[tokio::test]
async fn backups_have_the_keys_only_while_every_primary_is_down() {
    let [a, b, x, y] = Echo::many(["a", "b", "x", "y"]);
    let upstreams = [backup(&x), a.to_string(), backup(&y), b.to_string()];
    let proxy = Ringway::start(&(pool(upstreams, "") + ALERT)).await;
    assert_eq!(proxy.owners().await, owners_among(&["a", "b"]));
    for (echo, status, state, owners) in [
        (&a, 500, "down", &["b"][..]),
        (&b, 500, "down", &["x", "y"]),
        (&a, 200, "up", &["a"]),
    ] {
        echo.set_health(status);
        proxy.wait_state(&echo.name, state).await;
        assert_eq!(proxy.owners().await, owners_among(owners));
        assert!(owners.contains(&proxy.get("/", &[]).await.upstream()));
        for name in ["a", "b", "x", "y"] {
            let share = proxy.upstream_status(name).await["share"].as_f64();
            assert_eq!(share.unwrap() > 0.0, owners.contains(&name), "{name}");
        }
    }
}

#[tokio::test]
async fn a_retry_goes_on_to_a_backup_before_the_primaries_are_seen_to_be_down() {
    let [mut a, mut b, x] = Echo::many(["a", "b", "x"]);
    let upstreams = [a.to_string(), b.to_string(), backup(&x)];
    let proxy = Ringway::start(&(pool(upstreams, "retries = 2") + NEVER_DOWN)).await;
    a.stop().await;
    assert_eq!(proxy.get("/", &[("Key", "1")]).await.upstream(), "b");
    b.stop().await;
    assert_eq!(proxy.get("/", &[("Key", "1")]).await.upstream(), "x");
}

#[tokio::test]
async fn an_srv_target_stands_by_while_one_of_a_lower_priority_is_up() {
    let (dns, echoes) = (NameServer::start().await, Echo::many(["a", "b", "c", "x"]));
    let targets = [(10, "a.test", 0), (20, "b.test", 1), (300, "c.test", 2)];
    let targets = targets.map(|(priority, host, index): (_, _, usize)| {
        dns.set(host, [ip(0)]);
        (priority, host, echoes[index].address().port())
    });
    dns.set_priorities("_http._tcp.api.test", &targets);
    let upstreams = [
        "{ discover = 'srv:_http._tcp.api.test' }",
        &backup(&echoes[3]),
    ];
    let proxy = Ringway::start(&format!("{dns}{}{ALERT}", pool(upstreams, ""))).await;
    for (echo, (_, host, port)) in echoes.iter().zip(targets) {
        assert_eq!(proxy.owners().await, owners_among(&[&echo.name]));
        echo.set_health(500);
        proxy.wait_state(&format!("{host}:{port}"), "down").await;
    }
    assert_eq!(proxy.owners().await, owners_among(&["x"]));
}
