//! `linger`: an upstream that leaves the file or discovery drains first.

use crate::dns::{containers, ip, members, wait_for_members};
use crate::pin::{PIN, pin_of};
use crate::support::{
    ALERT, Echo, KEYS, NEVER_DOWN, NameServer, Ringway, eventually, owners_among, pool,
};

fn config(echoes: &[Echo], linger: &str, health: &str) -> String {
    pool(echoes, &format!("{PIN}\nlinger = '{linger}'")) + health
}

async fn pin_to(proxy: &Ringway, name: &str) -> String {
    for key in 0..KEYS {
        let reply = proxy.get("/", &[("Key", &key.to_string())]).await;
        if reply.upstream() == name {
            return pin_of(&reply).unwrap();
        }
    }
    panic!("{name} has no key");
}

async fn visit(proxy: &Ringway, pin: &str) -> String {
    proxy.get("/", &[("Cookie", pin)]).await.upstream().into()
}

/// A proxy whose upstream b has just left the file, and a pin to b.
async fn without_b(echoes: &[Echo; 2], health: &str) -> (Ringway, String) {
    let proxy = Ringway::start(&config(echoes, "1h", health)).await;
    let pin = pin_to(&proxy, "b").await;
    proxy.reload(&config(&echoes[..1], "1h", health)).await;
    assert_eq!(proxy.upstream_status("b").await["state"], "lingering");
    (proxy, pin)
}

#[tokio::test]
async fn it_keeps_its_pins_gets_nothing_new_and_comes_back_if_listed_again() {
    let mut echoes = Echo::many(["a", "b"]);
    let (proxy, pin) = without_b(&echoes, NEVER_DOWN).await;
    assert_eq!(visit(&proxy, &pin).await, "b");
    assert_eq!(proxy.owners().await, owners_among(&["a"]));
    for _ in 0..4 {
        assert_eq!(proxy.get("/", &[]).await.upstream(), "a");
    }
    assert_eq!(proxy.status().await["changes"][0]["summary"], "lingering b");
    let requests = proxy.upstream_status("b").await["requests"].clone();

    proxy.reload(&config(&echoes, "1h", NEVER_DOWN)).await;
    let status = proxy.upstream_status("b").await;
    assert_eq!(
        (&status["state"], &status["requests"]),
        (&"up".into(), &requests)
    );
    assert_eq!(proxy.owners().await, owners_among(&["a", "b"]));

    // One failed connection no longer takes it down.
    echoes[1].stop().await;
    assert_eq!(visit(&proxy, &pin).await, "a");
    proxy.hang_up().await;
    assert_eq!(proxy.upstream_status("b").await["state"], "up");
}

#[tokio::test]
async fn it_goes_when_its_time_is_up_and_that_moves_no_key() {
    let echoes = Echo::many(["a", "b"]);
    let proxy = Ringway::start(&config(&echoes, "1s", NEVER_DOWN)).await;
    let pin = pin_to(&proxy, "b").await;
    proxy.reload(&config(&echoes[..1], "1s", NEVER_DOWN)).await;
    wait_for_members(&proxy, &["a"]).await;
    assert_eq!(visit(&proxy, &pin).await, "a");
    let change = &proxy.status().await["changes"][0];
    assert_eq!(change["summary"], "removed b");
    assert_eq!(change["cause"], "linger");
    assert_eq!(change["moved"], 0.0);
}

#[tokio::test]
async fn it_lasts_through_reloads_until_one_takes_the_setting_away() {
    let echoes = Echo::many(["a", "b"]);
    let (proxy, pin) = without_b(&echoes, NEVER_DOWN).await;
    proxy.reload(&config(&echoes[..1], "2h", ALERT)).await;
    assert_eq!(visit(&proxy, &pin).await, "b");
    proxy.reload(&pool(&echoes[..1], PIN)).await;
    assert_eq!(members(&proxy, None).await, ["a"]);
}

#[tokio::test]
async fn the_first_failed_connection_of_a_request_or_a_check_ends_it() {
    for (health, by_request) in [
        (NEVER_DOWN.into(), true),
        (NEVER_DOWN.replace("1h", "20ms"), false),
    ] {
        let mut echoes = Echo::many(["a", "b"]);
        let (proxy, pin) = without_b(&echoes, &health).await;
        echoes[1].stop().await;
        if by_request {
            assert_eq!(visit(&proxy, &pin).await, "a");
        }
        wait_for_members(&proxy, &["a"]).await;
        echoes[1].restart();
        assert_eq!(visit(&proxy, &pin).await, "a");
        assert!(
            !proxy
                .stderr
                .all()
                .concat()
                .contains("WARN upstream is down")
        );
    }
}

#[tokio::test]
async fn an_upstream_that_is_down_does_not_linger() {
    let echoes = Echo::many(["a", "b"]);
    echoes[1].set_health(500);
    let proxy = Ringway::start(&config(&echoes, "1h", ALERT)).await;
    proxy.reload(&config(&echoes[..1], "1h", ALERT)).await;
    assert_eq!(members(&proxy, None).await, ["a"]);
}

#[tokio::test]
async fn a_record_that_leaves_dns_lingers() {
    let (dns, (port, echoes)) = (NameServer::start().await, containers::<2>());
    dns.set("api.test", [ip(0), ip(1)]);
    let entry = format!("{{ discover = 'api.test:{port}' }}");
    let config = pool([entry], &format!("{PIN}\nlinger = '1h'"));
    let proxy = Ringway::start(&format!("{dns}{config}{NEVER_DOWN}")).await;
    let pin = pin_to(&proxy, &echoes[0].name).await;
    dns.set("api.test", [ip(1)]);
    proxy.wait_state(&echoes[0].name, "lingering").await;
    assert_eq!(visit(&proxy, &pin).await, echoes[0].name);
    assert_eq!(proxy.owners().await, owners_among(&[&echoes[1].name]));
}

#[tokio::test]
async fn an_srv_target_lingers_though_its_address_record_went_first() {
    let (dns, echoes) = (NameServer::start().await, Echo::many(["a", "b"]));
    let targets = [("a.test", 0), ("b.test", 1)].map(|(host, index): (_, usize)| {
        dns.set(host, [ip(0)]);
        (host, echoes[index].address().port())
    });
    dns.set_services("_http._tcp.api.test", &targets);
    let entry = "{ discover = 'srv:_http._tcp.api.test' }";
    let config = pool([entry], &format!("{PIN}\nlinger = '1h'"));
    let proxy = Ringway::start(&format!("{dns}{config}{NEVER_DOWN}")).await;
    let pin = pin_to(&proxy, "b").await;

    dns.set("b.test", []);
    proxy.stderr.wait_for("no records").await;
    dns.set_services("_http._tcp.api.test", &targets[..1]);
    let lingers = async || members(&proxy, Some("lingering")).await.len() == 1;
    eventually("b to linger", lingers).await;
    assert_eq!(visit(&proxy, &pin).await, "b");
}
