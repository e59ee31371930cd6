//! When a pin is set, kept and renewed.

use std::collections::{BTreeMap, BTreeSet};

use crate::pin::{PIN, pin_of};
use crate::support::{
    Echo, NEVER_DOWN, RawUpstream, Ringway, eventually, key_preferring, named, pool,
};

#[tokio::test]
async fn two_pools_on_one_host_keep_each_others_pins() {
    let (api, web) = (Echo::many(["a", "b", "c"]), Echo::many(["x", "y", "z"]));
    let routes = "routes = [{ path = '/api', pool = 'api' }, { pool = 'web' }]\n";
    let web = pool(&web, PIN).replace("pools.api", "pools.web");
    let proxy = Ringway::start(&(routes.to_owned() + &pool(&api, PIN) + &web)).await;
    let (mut jar, mut served, mut set) = (BTreeMap::new(), BTreeSet::new(), 0);
    for path in ["/api", "/"].repeat(20) {
        let cookies = jar.values().cloned().collect::<Vec<String>>().join("; ");
        let response = proxy.get(path, &[("Cookie", &cookies)]).await;
        served.insert(response.upstream().to_owned());
        if let Some(line) = response.header("set-cookie") {
            let pair = line.split(';').next().unwrap();
            jar.insert(pair.split('=').next().unwrap().to_owned(), pair.to_owned());
            set += 1;
        }
    }
    assert_eq!((served.len(), set), (2, 2), "{jar:?}");
    assert!(jar.contains_key("ringway"));
}

#[tokio::test]
async fn a_pin_waits_out_the_first_health_check_at_a_new_address() {
    let [a, b] = Echo::many(["a", "b"]);
    let health = "[pools.api.health]\npath = '/health'\ninterval = '1h'\ntimeout = '1m'\n";
    let proxy = Ringway::start(&(pool([&a, &b], PIN) + health)).await;
    let first = proxy
        .get("/", &[("Key", &key_preferring(&["a", "b"]))])
        .await;
    let pin = pin_of(&first).unwrap();

    let mut moved = RawUpstream::start();
    proxy
        .reload(&(pool([named("a", &moved, ""), b.to_string()], PIN) + health))
        .await;
    let mut probe = moved.accept().await;
    assert_eq!(probe.request().await.target(), "/health");
    proxy.wait_state("a", "starting").await;

    let mut client = proxy.connect().await;
    client.begin("GET", "/", &[("Cookie", &pin)], b"").await;
    drop(moved.accept().await);
    let stand_in = client.response().await;
    assert_eq!((stand_in.upstream(), pin_of(&stand_in)), ("b", None));

    client.begin("GET", "/", &[("Cookie", &pin)], b"").await;
    let mut server = moved.accept().await;
    server.request().await;
    server.reply("from a").await;
    assert_eq!(client.response().await.text(), "from a");
}

#[tokio::test]
async fn an_instance_that_is_late_to_know_an_upstream_leaves_its_pins_alone() {
    let echoes = Echo::many(["a", "b"]);
    let early = Ringway::start(&(pool(&echoes, PIN) + NEVER_DOWN)).await;
    let late = Ringway::start(&(pool(&echoes[..1], PIN) + NEVER_DOWN)).await;
    let first = early
        .get("/", &[("Key", &key_preferring(&["b", "a"]))])
        .await;
    let pin = pin_of(&first).unwrap();
    let visit = async || late.get("/", &[("Cookie", &pin)]).await;

    let stand_in = visit().await;
    assert_eq!((stand_in.upstream(), pin_of(&stand_in)), ("a", None));
    late.reload(&(pool(&echoes, PIN) + NEVER_DOWN)).await;
    assert_eq!(visit().await.upstream(), "b");
    late.reload(&(pool(&echoes[..1], PIN) + NEVER_DOWN)).await;
    assert!(pin_of(&visit().await).is_some(), "it has seen b leave");
}

#[tokio::test]
async fn a_pin_is_secure_wherever_the_client_used_https_or_browsers_demand_it() {
    let echo = Echo::start("a");
    for (settings, scheme, ending) in [
        ("", "http", "SameSite=Lax"),
        ("", "https", "SameSite=Lax; Secure"),
        (", same_site = 'none'", "http", "SameSite=None; Secure"),
        (
            ", partitioned = true",
            "http",
            "SameSite=Lax; Secure; Partitioned",
        ),
    ] {
        let pin = PIN.replace(" }", &format!("{settings} }}"));
        let proxy = Ringway::start(&format!(
            "trusted_proxies = ['127.0.0.1']{}",
            pool([&echo], &pin)
        ))
        .await;
        let response = proxy.get("/", &[("X-Forwarded-Proto", scheme)]).await;
        assert!(
            response.header("set-cookie").unwrap().ends_with(ending),
            "{response:?}"
        );
    }
}

#[tokio::test]
async fn renew_gives_a_pin_in_use_its_whole_max_age_again() {
    let echo = Echo::start("a");
    let settings = PIN.replace(" }", ", max_age = '19s', renew = true }");
    let proxy = Ringway::start(&pool([&echo], &settings)).await;
    let pin = pin_of(&proxy.get("/", &[]).await).unwrap();
    eventually("a renewal", async || {
        let response = proxy.get("/", &[("Cookie", &pin)]).await;
        (response.header("set-cookie"))
            .inspect(|line| assert!(line.contains("Max-Age=19;"), "{line}"))
            .is_some()
    })
    .await;
    assert_eq!(proxy.counted("ringway_key_sources_total", "none").await, 1);
}
