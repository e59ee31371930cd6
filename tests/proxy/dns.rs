//! Host names and `discover`, against a name server of our own.

use std::net::{IpAddr, Ipv6Addr};

use crate::support::{
    ALERT, Echo, NEVER_DOWN, NameServer, Port, Ringway, Traffic, eventually, owners_among, pool,
};

/// Upstreams on one port of 127.0.0.1, 127.0.0.2 and so on, each named as `discover` names it.
pub fn containers<const N: usize>() -> (u16, [Echo; N]) {
    let first = Port::reserve();
    let port = first.address.port();
    let mut first = Some(first);
    let echoes = std::array::from_fn(|index| {
        let at = first
            .take()
            .unwrap_or_else(|| Port::at((ip(index), port).into()));
        Echo::on(&at.address.to_string(), at)
    });
    (port, echoes)
}

pub fn ip(index: usize) -> IpAddr {
    [127, 0, 0, index as u8 + 1].into()
}

pub fn names(echoes: &[Echo]) -> Vec<&str> {
    echoes.iter().map(|echo| echo.name.as_str()).collect()
}

/// The pool's upstreams in order, or those in this state.
pub async fn members(proxy: &Ringway, state: Option<&str>) -> Vec<String> {
    let status = proxy.status().await;
    let upstreams = status["pools"]["api"]["upstreams"]
        .as_array()
        .unwrap()
        .iter();
    let upstreams =
        upstreams.filter(|upstream| state.is_none_or(|state| upstream["state"] == state));
    upstreams
        .map(|upstream| upstream["name"].as_str().unwrap().to_owned())
        .collect()
}

pub async fn wait_for_members(proxy: &Ringway, names: &[&str]) {
    eventually(&format!("the members {names:?}"), async || {
        members(proxy, None).await == names && members(proxy, Some("up")).await == names
    })
    .await;
}

#[tokio::test]
async fn a_name_that_does_not_resolve_is_a_down_upstream() {
    let (dns, (port, [late]), other) = (NameServer::start().await, containers(), Echo::start("b"));
    let name = format!("late.test:{port}");
    let upstreams = [format!("'{name}'"), other.to_string()];
    let proxy = Ringway::start(&format!("{dns}{}{NEVER_DOWN}", pool(upstreams, ""))).await;
    let status = proxy.upstream_status(&name).await;
    assert_eq!(status["state"], "down");
    assert_eq!(status["error"], "the name does not resolve");
    assert_eq!(proxy.owners().await, owners_among(&["b"]));

    dns.set("late.test", [ip(0)]);
    proxy.wait_state(&name, "up").await;
    assert!(proxy.owners().await.contains(&late.name));
}

#[tokio::test]
async fn a_silent_resolver_does_not_fail_the_start() {
    let (dns, (port, echoes)) = (NameServer::start().await, containers::<1>());
    dns.set("api.test", [ip(0)]);
    dns.zone().silent = true;
    let host = format!("api.test:{port}");
    let upstreams = [format!("'{host}'"), format!("{{ discover = '{host}' }}")];
    let proxy = Ringway::start(&format!("{dns}{}", pool(upstreams, ""))).await;
    assert_eq!(members(&proxy, Some("down")).await, [host.as_str()]);
    assert!(matches!(proxy.get("/", &[]).await.status(), 502 | 503));

    dns.zone().silent = false;
    wait_for_members(&proxy, &[&host, &echoes[0].name]).await;
}

#[tokio::test]
async fn a_recreated_container_gets_its_keys_back_long_before_the_ttl() {
    let (dns, other) = (NameServer::start().await, Echo::start("b"));
    let (port, [mut old, new]) = containers();
    dns.zone().ttl = 600;
    dns.set("a.test", [ip(0)]);
    let upstreams = [
        format!("{{ name = 'a', address = 'a.test:{port}' }}"),
        other.to_string(),
    ];
    let proxy = Ringway::start(&format!("{dns}{}{ALERT}", pool(upstreams, ""))).await;
    let with_a_at = |echo: &Echo| {
        let owners = owners_among(&["a", "b"]).into_iter();
        owners
            .map(|owner| owner.replace('a', &echo.name))
            .collect::<Vec<_>>()
    };
    assert_eq!(proxy.owners().await, with_a_at(&old));

    old.stop().await;
    proxy.wait_state("a", "down").await;
    dns.set("a.test", [ip(1)]);
    proxy.wait_state("a", "up").await;
    assert_eq!(proxy.owners().await, with_a_at(&new));
}

#[tokio::test]
async fn a_healthy_upstream_follows_its_name_by_ttl_and_loses_no_request() {
    let (dns, (port, [_old, new])) = (NameServer::start().await, containers());
    dns.set("a.test", [ip(0)]);
    let config = pool([format!("'a.test:{port}'")], "");
    let proxy = Ringway::start(&format!("{dns}{config}{NEVER_DOWN}all_down = 'reject'")).await;
    let traffic = Traffic::echoes(&proxy, 2, "POST").await;
    dns.set("a.test", [ip(1)]);
    eventually("the move", async || !new.seen().requests.is_empty()).await;
    traffic.finish().await;
    assert!(proxy.owners().await.iter().all(|owner| *owner == new.name));
}

#[tokio::test]
async fn the_other_address_family_is_tried_when_one_refuses() {
    let dns = NameServer::start().await;
    let refusing = Port::reserve();
    let port = refusing.address.port();
    let _v6 = Echo::on("v6", Port::at((Ipv6Addr::LOCALHOST, port).into()));
    dns.set("both.test", [ip(0), Ipv6Addr::LOCALHOST.into()]);
    for host in ["both.test", "localhost"] {
        let config = pool([format!("'{host}:{port}'")], "");
        let proxy = Ringway::start(&format!("{dns}{config}{ALERT}all_down = 'reject'")).await;
        assert_eq!(proxy.get("/", &[]).await.upstream(), "v6");
    }
}

#[tokio::test]
async fn replicas_that_discover_agree_through_scale_up_and_down() {
    let (dns, (port, echoes)) = (NameServer::start().await, containers::<4>());
    dns.set("api.test", (0..3).map(ip));
    // Modulo depends on the order of members, which the name server shuffles.
    for algorithm in ["ring", "modulo"] {
        let entry = format!("{{ discover = 'api.test:{port}' }}");
        let config = pool([entry], &format!("algorithm = '{algorithm}'"));
        let config = format!("{dns}{config}{NEVER_DOWN}");
        let replicas = [Ringway::start(&config).await, Ringway::start(&config).await];
        let traffic = Traffic::echoes(&replicas[0], 1, "POST").await;
        for range in [0..4, 1..3] {
            dns.set("api.test", range.clone().map(ip));
            let names = names(&echoes[range]);
            for replica in &replicas {
                wait_for_members(replica, &names).await;
            }
            let owners = replicas[0].owners().await;
            assert_eq!(replicas[1].owners().await, owners);
            assert!(algorithm != "ring" || owners == owners_among(&names));
        }
        traffic.finish().await;
    }
}

#[tokio::test]
async fn srv_records_give_upstreams_named_by_target_and_port() {
    let (dns, echoes) = (NameServer::start().await, Echo::many(["a", "b"]));
    let targets = [
        ("a.test", echoes[0].address().port()),
        ("b.test", echoes[1].address().port()),
    ];
    let [a, b] = targets.map(|(host, port)| {
        dns.set(host, [ip(0)]);
        format!("{host}:{port}")
    });
    dns.set_services("_http._tcp.api.test", &targets);
    let config = pool(["{ discover = 'srv:_http._tcp.api.test' }"], "");
    let proxy = Ringway::start(&format!("{dns}{config}{NEVER_DOWN}")).await;
    let expected = owners_among(&[&a, &b]);
    assert_eq!(
        proxy.owners().await,
        expected.iter().map(|name| &name[..1]).collect::<Vec<_>>()
    );

    dns.set_services("_http._tcp.api.test", &targets[1..]);
    wait_for_members(&proxy, &[&b]).await;
    assert_eq!(proxy.owners().await, owners_among(&["b"]));
}

#[tokio::test]
async fn a_failing_resolver_keeps_the_last_answer() {
    let (dns, (port, _echoes)) = (NameServer::start().await, containers::<2>());
    let _v6 = Echo::on("v6", Port::at((Ipv6Addr::LOCALHOST, port).into()));
    dns.set("api.test", [ip(0), ip(1), Ipv6Addr::LOCALHOST.into()]);
    let upstreams = [
        format!("{{ discover = 'api.test:{port}' }}"),
        format!("'api.test:{port}'"),
    ];
    let config = format!("{dns}{}{NEVER_DOWN}", pool(upstreams, ""));
    let proxy = Ringway::start(&config).await;
    let (before, owners) = (members(&proxy, Some("up")).await, proxy.owners().await);
    assert_eq!(before.len(), 4);

    for failing in [
        &[NameServer::AAAA][..],
        &[NameServer::A],
        &[NameServer::A, NameServer::AAAA],
    ] {
        dns.zone().failing = failing.to_vec();
        dns.wait_for_lookups(5).await;
        proxy.reload(&config).await;
        assert_eq!(members(&proxy, Some("up")).await, before, "{failing:?}");
    }
    let from = proxy.stderr.count();
    dns.zone().silent = true;
    dns.wait_for_lookups(9).await;
    assert_eq!(proxy.owners().await, owners);
    assert!(!proxy.stderr.all()[from..].concat().contains("pool changed"));
    proxy.stderr.wait_for("DNS lookup failed").await;
}

#[tokio::test]
async fn a_name_without_records_empties_the_pool_until_it_has_some() {
    let (dns, (port, echoes)) = (NameServer::start().await, containers::<1>());
    let config = pool([format!("{{ discover = 'api.test:{port}' }}")], "");
    let proxy = Ringway::start(&format!("{dns}{config}{NEVER_DOWN}")).await;
    for count in [0, 1, 0] {
        dns.set("api.test", (0..count).map(ip));
        wait_for_members(&proxy, &names(&echoes[..count])).await;
        assert_eq!(
            proxy.get("/", &[("Key", "1")]).await.status(),
            [503, 200][count]
        );
    }
}

#[tokio::test]
async fn an_answer_too_large_for_udp_arrives_whole() {
    let (dns, (port, _echoes)) = (NameServer::start().await, containers::<60>());
    dns.set("api.test", (0..60).map(ip));
    let config = pool([format!("{{ discover = 'api.test:{port}' }}")], "");
    let proxy = Ringway::start(&format!("{dns}{config}{NEVER_DOWN}")).await;
    assert_eq!(members(&proxy, Some("up")).await.len(), 60);
}

#[tokio::test]
async fn a_reload_changes_the_name_server() {
    let (port, echoes) = containers::<2>();
    let (first, second) = (NameServer::start().await, NameServer::start().await);
    first.set("api.test", [ip(0)]);
    second.set("api.test", [ip(1)]);
    let config = pool([format!("{{ discover = 'api.test:{port}' }}")], "") + NEVER_DOWN;
    let proxy = Ringway::start(&format!("{first}{config}")).await;
    assert_eq!(members(&proxy, None).await, names(&echoes[..1]));
    proxy.reload(&format!("{second}{config}")).await;
    wait_for_members(&proxy, &names(&echoes[1..])).await;
}
