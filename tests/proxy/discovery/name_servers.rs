//! Several name servers, and answers that are out of the ordinary.

use std::time::Duration;

use crate::dns::{containers, ip, members, names, wait_for_members};
use crate::support::{NEVER_DOWN, NameServer, Port, RawUpstream, Ringway, pool};

fn discovering(dns: &str, port: u16) -> String {
    let entry = format!("{{ discover = 'api.test:{port}' }}");
    format!("{dns}{}{NEVER_DOWN}", pool([entry], ""))
}

async fn two_servers() -> (NameServer, NameServer) {
    (NameServer::start().await, NameServer::start().await)
}

/// `trouble` is a response code or a word.
fn break_down(server: &NameServer, trouble: &str) {
    let mut zone = server.zone();
    match trouble {
        "silent" => zone.silent = true,
        "lame" => (zone.lame, zone.code) = (true, Some(0)),
        code => zone.code = code.parse().ok(),
    }
}

#[tokio::test]
async fn a_slow_first_server_outranks_whatever_a_quick_second_says() {
    let (port, echoes) = containers::<2>();
    for elsewhere in [None, Some(ip(1))] {
        let (first, second) = two_servers().await;
        first.set("api.test", [ip(0)]);
        first.zone().delay = Duration::from_millis(30);
        second.set("api.test", elsewhere);
        let proxy = Ringway::start(&discovering(&first.before(&second), port)).await;
        assert_eq!(members(&proxy, Some("up")).await, names(&echoes[..1]));
        assert_eq!(second.zone().lookups, 0);
    }
}

#[tokio::test]
async fn the_second_server_stands_in_for_a_first_that_cannot_answer() {
    let (port, echoes) = containers::<1>();
    // FORMERR, SERVFAIL, NOTIMP, REFUSED, and a code that has no meaning yet.
    for trouble in ["1", "2", "4", "5", "13", "lame", "silent"] {
        let (first, second) = two_servers().await;
        break_down(&first, trouble);
        second.set("api.test", [ip(0)]);
        let proxy = Ringway::start(&discovering(&first.before(&second), port)).await;
        let found = members(&proxy, Some("up")).await;
        assert_eq!(found, names(&echoes), "{trouble}");
    }
}

#[tokio::test]
async fn only_the_first_server_can_empty_a_pool() {
    let ((port, echoes), (first, second)) = (containers::<1>(), two_servers().await);
    first.set("api.test", [ip(0)]);
    let proxy = Ringway::start(&discovering(&first.before(&second), port)).await;
    for trouble in ["2", "lame", "silent"] {
        break_down(&first, trouble);
        second.wait_for_lookups(2).await;
        assert_eq!(members(&proxy, None).await, names(&echoes), "{trouble}");
    }
    assert!(!proxy.stderr.all().concat().contains("pool changed"));

    break_down(&first, "3");
    first.zone().silent = false;
    wait_for_members(&proxy, &[]).await;
}

#[tokio::test]
async fn an_alias_is_followed_and_a_loop_of_them_is_an_error() {
    let ((port, echoes), dns) = (containers::<1>(), NameServer::start().await);
    dns.set_alias("api.test", "real.test");
    dns.set("real.test", [ip(0)]);
    let proxy = Ringway::start(&discovering(&dns.to_string(), port)).await;
    assert_eq!(members(&proxy, Some("up")).await, names(&echoes));

    dns.set_alias("real.test", "api.test");
    proxy.stderr.wait_for("too many CNAME records").await;
    assert_eq!(members(&proxy, Some("up")).await, names(&echoes));
}

#[tokio::test]
async fn a_name_that_gives_two_failing_addresses_in_turn_goes_down() {
    let ((port, echoes), dns) = (containers::<2>(), NameServer::start().await);
    dns.set("api.test", [ip(0), ip(1)]);
    dns.zone().in_turn = true;
    let name = format!("api.test:{port}");
    let health = "[pools.api.health]\npath = '/health'\ninterval = '1h'\ntimeout = '1m'";
    let proxy = Ringway::start(&format!("{dns}{}{health}", pool([format!("'{name}'")], ""))).await;
    assert_eq!(proxy.upstream_status(&name).await["state"], "up");
    echoes.iter().for_each(|echo| echo.set_health(500));
    proxy.wait_state(&name, "down").await;
}

#[tokio::test]
async fn a_name_that_changes_faster_than_its_checks_time_out_goes_down() {
    let (first, dns) = (Port::reserve(), NameServer::start().await);
    let port = first.address.port();
    let second = Port::at((ip(1), port).into());
    let _hung = [first, second].map(|port| RawUpstream::on(port, None));
    dns.set("api.test", [ip(0), ip(1)]);
    dns.zone().in_turn = true;
    let name = format!("api.test:{port}");
    let health = "[pools.api.health]\npath = '/health'\ntimeout = '2s'";
    let proxy = Ringway::start(&format!("{dns}{}{health}", pool([format!("'{name}'")], ""))).await;
    let status = proxy.upstream_status(&name).await;
    assert_eq!(status["error"], "no response in time");
}
