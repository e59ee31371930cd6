//! SIGHUP and `watch`.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::symlink;
use std::time::Instant;

use tokio::net::TcpStream;

use crate::support::{
    ALERT, CHUNKED_POST, CHUNKED_REPLY, Conn, Echo, H2Client, NEVER_DOWN, Port, RawUpstream, Rig,
    Ringway, Setup, Signal, Traffic, eventually, key_preferring, named, owners_among, pool,
};
use crate::upgrades::{assert_carries, tunnel};

fn listener(address: impl std::fmt::Display) -> String {
    format!("[[listeners]]\naddress = '{address}'\n")
}

pub async fn wait_until_closed(address: SocketAddr) {
    let refuses = async || TcpStream::connect(address).await.is_err();
    eventually("the listener to close", refuses).await;
}

async fn wait_until_served_by(proxy: &Ringway, name: &str) {
    eventually(name, async || proxy.get("/", &[]).await.upstream() == name).await;
}

#[tokio::test]
async fn open_connections_use_the_new_ring_with_their_next_request() {
    let echoes = Echo::many(["a", "b", "c"]);
    let proxy = Ringway::start(&(pool(&echoes[..2], "") + NEVER_DOWN)).await;
    let key = key_preferring(&["c", "a", "b"]);
    let key = [("Key", key.as_str())];
    let (mut h1, h2) = (
        proxy.connect().await,
        H2Client::connect(proxy.listeners[0]).await,
    );
    for (count, owner) in [(2, "a"), (3, "c"), (2, "a")] {
        proxy
            .reload(&(pool(&echoes[..count], "") + NEVER_DOWN))
            .await;
        proxy.wait_state(owner, "up").await;
        assert_eq!(h1.get("/", &key).await.upstream(), owner);
        assert_eq!(h2.get("/", &key).await.upstream(), owner);
        assert_eq!(
            proxy.owners().await,
            owners_among(&["a", "b", "c"][..count])
        );
    }
}

#[tokio::test]
async fn reloads_under_load_lose_no_request() {
    let echoes = Echo::many(["a", "b", "c", "d"]);
    let config = |upstreams| format!("workers = 2{}{NEVER_DOWN}", pool(upstreams, "retries = 0"));
    let proxy = Ringway::start(&config(&echoes[..])).await;
    let mut traffic = Traffic::echoes(&proxy, 16, "POST").await;
    // Some of these replace every upstream.
    for range in [0..2, 2..4, 0..4, 1..2, 0..1].into_iter().cycle().take(20) {
        proxy.reload(&config(&echoes[range])).await;
        traffic.lap().await;
    }
    traffic.finish().await;
}

#[tokio::test]
async fn health_counters_and_idle_upstream_connections_carry_over() {
    let mut echoes = Echo::many(["a", "b", "c"]);
    echoes[1].stop().await;
    let proxy = Ringway::start(&(pool(&echoes[..2], "") + NEVER_DOWN)).await;
    // A fresh start would find it up.
    echoes[1].restart();
    let key = key_preferring(&["a", "b", "c"]);
    proxy.get("/", &[("Key", &key)]).await;
    proxy
        .reload(&(pool(&echoes, "vnodes = 160\nretries = 1") + NEVER_DOWN))
        .await;
    assert_eq!(proxy.get("/", &[("Key", &key)]).await.upstream(), "a");
    assert_eq!(echoes[0].seen().connections, 1);
    assert_eq!(proxy.upstream_status("a").await["requests"], 2);
    assert_eq!(proxy.upstream_status("b").await["state"], "down");
}

#[tokio::test]
async fn a_new_address_under_an_old_name_gets_the_same_keys() {
    let ([a, b], new_a) = (Echo::many(["a", "b"]), Echo::start("a"));
    let proxy = Ringway::start(&(pool([&a, &b], "") + NEVER_DOWN)).await;
    let owners = proxy.owners().await;
    a.seen().requests.clear();
    proxy.reload(&(pool([&new_a, &b], "") + NEVER_DOWN)).await;
    proxy.wait_state("a", "up").await;
    assert_eq!(proxy.owners().await, owners);
    assert!(a.seen().requests.is_empty());
}

#[tokio::test]
async fn a_bad_file_changes_nothing_and_the_log_says_why() {
    let (echoes, taken) = (Echo::many(["a", "b"]), Echo::start("taken"));
    let mut proxy = Ringway::start(&(pool(&echoes[..1], "") + NEVER_DOWN)).await;
    proxy.allow_error("reload failed");
    let generation = proxy.status().await["generation"].clone();
    let assert_refused = async |reason: &str| {
        let line = proxy.hang_up().await;
        assert!(
            line.contains("reload failed") && line.contains(reason),
            "{line}"
        );
        let status = proxy.status().await;
        assert_eq!(status["generation"], generation);
        assert!(
            status["reload_faults"].to_string().contains(reason),
            "{status}"
        );
        assert_eq!(proxy.owners().await, owners_among(&["a"]));
    };
    let (good, port) = (pool(&echoes, ""), taken.address().to_string());
    for (config, reason) in [
        (pool(&echoes, "retrys = 1"), "retrys"),
        (format!("workers = 2{good}"), "`workers` cannot change"),
        (format!("{}{good}", listener(&port)), &port),
        (format!("[admin]\naddress = '{port}'{good}"), &port),
        (
            format!("[log]\naccess = 'nowhere/access.log'{good}"),
            "nowhere",
        ),
    ] {
        proxy.setup.configure(&config);
        assert_refused(reason).await;
    }
    for content in [&b""[..], b"[pools.api", b"\xff\xfe\0"] {
        proxy.setup.write("ringway.toml", content);
        assert_refused("ringway.toml").await;
    }
    fs::remove_file(proxy.setup.path("ringway.toml")).unwrap();
    assert_refused("ringway.toml").await;

    proxy.reload(&good).await;
    assert_eq!(proxy.status().await["reload_faults"], serde_json::json!([]));
}

#[tokio::test]
async fn the_log_says_what_changed_or_that_nothing_did() {
    let [a, b, c] = Echo::many(["a", "b", "c"]);
    let pin =
        |secret| format!("pin = {{ secret = '{secret}, which is long enough to sign with' }}");
    let proxy = Ringway::start(&(pool([&a, &b], &pin("old")) + NEVER_DOWN)).await;
    let generation = proxy.status().await["generation"].as_u64();
    assert!(proxy.hang_up().await.contains("nothing changed"));
    assert!(proxy.status().await["generation"].as_u64() > generation);

    let heavier = a.to_string().replace(" }", ", weight = 2 }");
    let config = pool([heavier, c.to_string()], &pin("hunter2")) + NEVER_DOWN;
    proxy
        .setup
        .configure(&format!("shutdown_timeout = '3s'{config}"));
    let line = proxy.hang_up().await;
    for phrase in [
        "added c",
        "removed b",
        "reweighted a",
        "changed pin",
        "shutdown_timeout",
        "% of keys",
    ] {
        assert!(line.contains(phrase), "{phrase} in {line}");
    }
    assert!(!proxy.stderr.all().concat().contains("hunter2"));
}

#[tokio::test]
async fn streams_and_idle_connections_outlive_their_upstream_and_listener() {
    let mut rig = Rig::start("").await;
    let (mut ws_client, mut ws_server) = tunnel(&mut rig).await;
    let (mut sse_client, mut sse_server) = rig.get().await;
    sse_server.send(CHUNKED_REPLY).await;
    sse_client.head().await;
    let (mut uploader, mut receiver) = rig.open(CHUNKED_POST).await;
    receiver.head().await;
    let (mut idle, mut pooled) = rig.get().await;
    pooled.reply("").await;
    idle.response().await;

    let new = Echo::start("new");
    rig.proxy
        .reload(&(listener("127.0.0.2:0") + &pool([&new], "") + NEVER_DOWN))
        .await;
    wait_until_closed(rig.proxy.listeners[0]).await;
    pooled.closed().await;

    assert_eq!(idle.get("/", &[]).await.upstream(), "new");
    assert_carries(&mut ws_client, &mut ws_server).await;
    sse_server.send_chunk("data: 1\n\n").await;
    assert_eq!(sse_client.chunk().await, b"data: 1\n\n");
    uploader.send_chunk("the rest").await;
    assert_eq!(receiver.chunk().await, b"the rest");
    uploader.send("0\r\n\r\n").await;
    receiver.reply("stored").await;
    assert_eq!(uploader.response().await.text(), "stored");
}

#[tokio::test]
async fn listeners_come_and_go_and_those_that_stay_keep_their_port() {
    let echo = Echo::start("a");
    let config = listener("127.0.0.1:0") + &pool([&echo], "");
    let proxy = Ringway::start(&config).await;
    proxy.reload(&(listener("127.0.0.2:0") + &config)).await;
    let added = *proxy.logged_listeners().last().unwrap();
    assert_eq!(added.ip().to_string(), "127.0.0.2");
    assert_eq!(
        Conn::connect(added).await.get("/", &[]).await.upstream(),
        "a"
    );
    assert_eq!(
        proxy.status().await["listeners"],
        serde_json::json!([added, proxy.listeners[0]])
    );

    proxy.reload(&config).await;
    wait_until_closed(added).await;
    assert_eq!(proxy.get("/", &[]).await.upstream(), "a");
}

#[tokio::test]
async fn routes_limits_and_pools_reload_for_open_connections() {
    let [a, b] = Echo::many(["a", "b"]);
    let proxy = Ringway::start(&pool([&a], "")).await;
    let mut client = proxy.connect().await;
    assert_eq!(
        client.call("PUT", "/b", &[], b"large").await.upstream(),
        "a"
    );
    let routes = "[limits]\nmax_body_size = 4\n\
                  [[routes]]\npool = 'api'\n[[routes]]\npath = '/b'\npool = 'added'\n";
    let added = pool([&b], "").replace("api", "added");
    proxy
        .reload(&format!("{routes}{added}{}", pool([&a], "")))
        .await;
    assert_eq!(client.get("/b", &[]).await.upstream(), "b");
    assert_eq!(client.get("/", &[]).await.upstream(), "a");
    assert_eq!(client.call("PUT", "/b", &[], b"large").await.status(), 413);
}

#[tokio::test]
async fn a_sighup_during_start_up_is_a_reload_afterwards() {
    let (mut slow, next) = (RawUpstream::start(), Echo::start("next"));
    let proxy = Setup::new(&(pool([&slow], "") + ALERT)).spawn().await;
    let mut probe = slow.accept().await;
    proxy.setup.configure(&pool([&next], ""));
    proxy.signal(Signal::HUP);
    probe.request().await;
    probe.reply("").await;
    proxy.stderr.wait_for("reloaded").await;
    assert_eq!(proxy.get("/", &[]).await.upstream(), "next");
}

#[tokio::test]
async fn watch_follows_renames_rewrites_and_its_own_removal() {
    let [a, b, c] = Echo::many(["a", "b", "c"]);
    let config = |echo| format!("watch = true{}", pool([echo], ""));
    let mut proxy = Ringway::start(&config(&a)).await;
    proxy.allow_error("reload failed");
    proxy.setup.configure(&config(&b));
    wait_until_served_by(&proxy, "b").await;

    let path = proxy.setup.path("ringway.toml");
    let text = fs::read_to_string(&path).unwrap();
    fs::write(&path, &text[..text.find("upstreams").unwrap()]).unwrap();
    proxy.stderr.wait_for("reload failed").await;
    assert_eq!(proxy.get("/", &[]).await.upstream(), "b");
    fs::write(&path, text.replace(&b.to_string(), &c.to_string())).unwrap();
    wait_until_served_by(&proxy, "c").await;

    proxy.setup.configure(&pool([&a], ""));
    proxy.stderr.wait_for("changed watch").await;
    let log = proxy.stderr.all().concat();
    assert_eq!(
        (
            log.matches("reloaded").count(),
            log.matches("reload failed").count()
        ),
        (3, 1)
    );
}

#[tokio::test]
async fn watch_follows_a_config_map_symlink_swap() {
    let [a, b] = Echo::many(["a", "b"]);
    let setup = Setup::new("");
    for echo in [&a, &b] {
        setup.configure(&format!("watch = true{}", pool([echo], "")));
        fs::create_dir(setup.path(&echo.name)).unwrap();
        fs::rename(
            setup.path("ringway.toml"),
            setup.path(&echo.name).join("ringway.toml"),
        )
        .unwrap();
    }
    symlink("a", setup.path("..data")).unwrap();
    symlink("..data/ringway.toml", setup.path("ringway.toml")).unwrap();
    let proxy = setup.start().await;
    assert_eq!(proxy.get("/", &[]).await.upstream(), "a");

    symlink("b", proxy.setup.path("..data_tmp")).unwrap();
    fs::rename(proxy.setup.path("..data_tmp"), proxy.setup.path("..data")).unwrap();
    fs::remove_dir_all(proxy.setup.path("a")).unwrap();
    wait_until_served_by(&proxy, "b").await;
}

#[tokio::test]
async fn a_thousand_reloads_leave_memory_descriptors_and_the_probe_rate_flat() {
    let (stays, visitor) = (Echo::start("stays"), Echo::start("visitor"));
    let visitor_address = format!("'{}'", visitor.address());
    let health = "[pools.api.health]\npath = '/health'\ninterval = '100ms'\ntimeout = '1m'";
    // Each has a new name, and with it a monitor, counters, connections and a ring.
    let config = |round: usize| {
        let upstreams = [
            stays.to_string(),
            named(&format!("v{round}"), &visitor_address, ", weight = 10"),
        ];
        pool(upstreams, "handoff = '1h'\nprobes = 1") + health
    };
    let began = Instant::now();
    let proxy = Ringway::start(&config(0)).await;
    let mut client = proxy.connect().await;
    let mut reload = async |rounds: std::ops::Range<usize>| {
        for round in rounds {
            proxy.reload(&config(round)).await;
            assert_eq!(
                client
                    .get("/", &[("Key", &round.to_string())])
                    .await
                    .status(),
                200
            );
        }
    };
    let descriptors = || {
        fs::read_dir(format!("/proc/{}/fd", proxy.pid()))
            .unwrap()
            .count()
    };
    let resident_kib = || {
        let status = fs::read_to_string(format!("/proc/{}/status", proxy.pid())).unwrap();
        let (_, rest) = status.split_once("VmRSS:").unwrap();
        rest.split_whitespace()
            .next()
            .unwrap()
            .parse::<usize>()
            .unwrap()
    };
    let descriptors_before = descriptors();
    reload(1..200).await;
    let resident_before = resident_kib();
    reload(200..1001).await;

    let resident = resident_kib();
    assert!(
        resident < resident_before + 8192,
        "from {resident_before} to {resident} KiB"
    );
    eventually("descriptors to close", async || {
        descriptors() <= descriptors_before + 4
    })
    .await;
    let probes = stays.seen().probes as u128;
    assert!(
        probes > 1 && probes <= began.elapsed().as_millis() / 90 + 2,
        "{probes} probes"
    );
    let (theirs, ours) = (visitor.seen().probes, stays.seen().probes);
    eventually("ten more probes", async || stays.seen().probes >= ours + 10).await;
    assert!(
        visitor.seen().probes - theirs < 30,
        "removed upstreams are still probed"
    );
}

#[tokio::test]
async fn a_second_process_cannot_take_the_same_port() {
    let upstream = Port::reserve();
    let first = Ringway::start(&pool([&upstream], "")).await;
    let second = Setup::new(&(listener(first.listeners[0]) + &pool([&upstream], "")));
    let output = second.command(&["run"]).await;
    assert_eq!(output.status.code(), Some(1));
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(error.contains(&first.listeners[0].to_string()), "{error}");
}

#[tokio::test]
async fn a_listener_widens_and_narrows_on_its_own_port() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let port = proxy.listeners[0].port();
    let mut open = proxy.connect().await;
    for host in ["", "127.0.0.1"] {
        proxy
            .reload(&(listener(format!("{host}:{port}")) + &pool([&echo], "")))
            .await;
        assert_eq!(open.get("/", &[]).await.upstream(), "a");
        let second = SocketAddr::from(([127, 0, 0, 2], port));
        match host {
            "" => assert_eq!(
                Conn::connect(second).await.get("/", &[]).await.upstream(),
                "a"
            ),
            _ => wait_until_closed(second).await,
        }
    }
    assert_eq!(proxy.get("/", &[]).await.upstream(), "a");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_service_manager_on_an_abstract_socket_hears_of_readiness() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};

    let name = format!("ringway-test-{}", std::process::id());
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager
        .set_read_timeout(Some(crate::support::DEADLINE))
        .unwrap();
    let echo = Echo::start("a");
    let setup = Setup::new(&pool([&echo], "")).env("NOTIFY_SOCKET", &format!("@{name}"));
    let _proxy = setup.start().await;
    let mut notice = [0; 64];
    let length = manager.recv(&mut notice);
    assert_eq!(notice[..length.unwrap()], *b"READY=1\n");
}
