//! The commands against the running proxy, under every algorithm.

use std::iter;

use super::*;
use crate::support::{Echo, Ringway};

const KEYS: usize = 100;

/// `extra` goes into the last upstream's entry.
fn config(algorithm: &str, upstreams: &[Echo], settings: &str, extra: &str) -> String {
    let entry = |(index, upstream): (usize, &Echo)| {
        let mut random = fastrand::Rng::with_seed(index as u64);
        let size = match algorithm {
            "tokens" => format!("tokens = {:?}", [(); 16].map(|()| random.i64(..))),
            _ => format!("weight = {}", 1 + index % 2),
        };
        let extra = if index + 1 == upstreams.len() {
            extra
        } else {
            ""
        };
        upstream
            .to_string()
            .replace(" }", &format!(", {size}{extra} }}"))
    };
    let settings = format!("algorithm = \"{algorithm}\"\n{settings}");
    let health = "[pools.api.health]\ninterval = \"50ms\"\ntimeout = \"20s\"\nfall = 1\n";
    let pool = pool(upstreams.iter().enumerate().map(entry), &settings);
    format!("trusted_proxies = [\"127.0.0.1\"]\n{pool}{health}")
}

/// Who answers a request with each line of `keys` in the header `field`.
async fn served(proxy: &Ringway, field: &str, keys: &str) -> Vec<String> {
    let (mut conn, mut upstreams) = (proxy.connect().await, Vec::new());
    for key in keys.lines() {
        upstreams.push(conn.get("/", &[(field, key)]).await.upstream().to_owned());
    }
    upstreams
}

/// What `locate` says of the file `keys`: offline, and live.
async fn located(proxy: &Ringway, flags: &str) -> [Ran; 2] {
    let line = format!("locate --keys @keys --json --replicas 3{flags}");
    let live = format!("{line} --live --admin {}", proxy.admin);
    [
        run(&proxy.setup, &line).await,
        run(&proxy.setup, &live).await,
    ]
}

fn lists(ran: &Ran) -> Vec<Value> {
    ran.lines()
        .iter()
        .map(|line| line["upstreams"].clone())
        .collect()
}

#[tokio::test]
async fn locate_agrees_with_the_proxy() {
    let addresses: String = (0..KEYS / 2)
        .map(|n| format!("127.0.1.{n}\n2001:DB8::0{n}\n"))
        .collect();
    for algorithm in ALGORITHMS {
        let mut upstreams = Echo::many(["a", "b", "c", "d", "e"]);
        let config = config(
            algorithm,
            &upstreams,
            "key = [\"header:Key\", \"ip\"]",
            ", drain = true",
        );
        let proxy = Ringway::start(&config).await;
        for (field, keys, flags) in [
            ("X-Forwarded-For", &addresses, " --source ip"),
            ("Key", &keys(KEYS), ""),
        ] {
            proxy.setup.write("keys", keys);
            let [offline, live] = located(&proxy, flags).await;
            assert_eq!(
                offline.owners(),
                served(&proxy, field, keys).await,
                "{algorithm} by {field}"
            );
            assert_eq!(lists(&offline), lists(&live), "{algorithm} by {field}");
        }

        upstreams[1].stop().await;
        proxy.wait_upstream("b", "state", "down").await;
        let [offline, live] = located(&proxy, "").await;
        assert_eq!(
            live.owners(),
            served(&proxy, "Key", &keys(KEYS)).await,
            "{algorithm}"
        );
        // These rebuild their table over the healthy upstreams.
        if !["envoy-ring", "maglev", "haproxy-map"].contains(&algorithm) {
            for (planned, owner) in iter::zip(lists(&offline), live.owners()) {
                assert_eq!(
                    planned[usize::from(planned[0] == "b")],
                    owner,
                    "{algorithm}"
                );
            }
        }
    }
}

#[tokio::test]
async fn locate_agrees_without_failover_and_when_all_drain() {
    let upstreams = Echo::many(["a", "b", "c"]);
    for algorithm in ["ring", "maglev", "slots"] {
        for (count, settings) in [(3, "failover = false"), (1, "failover = false"), (1, "")] {
            let config = config(algorithm, &upstreams[..count], settings, ", drain = true");
            let proxy = Setup::new(&config).file("keys", keys(KEYS)).start().await;
            let [offline, live] = located(&proxy, "").await;
            assert_eq!(lists(&offline), lists(&live), "{config}");
            for (key, planned) in iter::zip(keys(KEYS).lines(), lists(&offline)) {
                let reply = proxy.get("/", &[("Key", key)]).await;
                assert_eq!(reply.header("Served-By"), planned[0].as_str(), "{config}");
            }
        }
    }
}

#[tokio::test]
async fn live_answers_come_in_order_however_many_and_say_why() {
    let mut upstreams = Echo::many(["a", "b"]);
    let setup = Setup::new(&config("ring", &upstreams, "", ""));
    let proxy = setup.file("keys", keys(2500)).start().await;
    let [offline, live] = located(&proxy, "").await;
    assert_eq!(lists(&offline), lists(&live));

    upstreams[1].stop().await;
    proxy.wait_upstream("b", "state", "down").await;
    let displaced = offline
        .owners()
        .iter()
        .position(|owner| owner == "b")
        .unwrap();
    let line = format!("locate user:{displaced} --admin {}", proxy.admin);
    let table = run(&proxy.setup, &line).await;
    assert!(
        table.text().contains("WHY") && table.text().contains("down"),
        "{table:?}"
    );
    run(&proxy.setup, &format!("{line} --pool web"))
        .await
        .fails(1, "web");
}

#[tokio::test]
async fn a_reload_logs_the_share_that_plan_says() {
    let upstreams = Echo::many(["a", "b", "c", "d"]);
    let proxy = Ringway::start(&config("ring", &upstreams[..1], "", "")).await;
    for algorithm in ALGORITHMS {
        // A change of algorithm, which is sampled; then one more upstream; then a drain.
        for (count, extra) in [(3, ""), (4, ""), (4, ", drain = true")] {
            let new = config(algorithm, &upstreams[..count], "", extra);
            proxy.setup.write("new.toml", format!("{new}{LISTENER}"));
            let plan = run(&proxy.setup, "plan --to @new.toml --json").await.api();
            assert!(number(&plan["moved"]) > 0.0);

            let from = proxy.stderr.count();
            proxy.reload(&new).await;
            let of_reload = |line: &str| line.contains("cause=reload") && line.contains(" moved=");
            let line = proxy.stderr.find(from, "the moved share", of_reload).await;
            let logged = line.split(' ').find_map(|word| word.strip_prefix("moved="));
            assert_near(&plan["moved"], logged.unwrap().parse().unwrap(), 1e-4);
            for upstream in upstreams[..count].iter().filter(|_| extra.is_empty()) {
                proxy.wait_upstream(&upstream.name, "state", "up").await;
            }
        }
    }
}

#[tokio::test]
async fn a_live_fault_names_its_line() {
    let upstreams = Echo::many(["a"]);
    let setup = Setup::new(&config("haproxy", &upstreams, "key = \"ip\"", ""));
    let keys = "\n".to_owned() + &"::1\n".repeat(1200) + "nowhere\n";
    let proxy = setup.file("keys", keys).start().await;
    for ran in located(&proxy, "").await {
        ran.fails(1, "keys, line 1202: ");
    }
}

/// The real peers confirm these in `tests/interop`.
#[tokio::test]
async fn a_compatible_mode_hashes_what_its_peer_hashes() {
    let upstreams = Echo::many(["a", "b", "c", "d"]);
    for (algorithm, [query, path, cookie]) in [
        ("ring", ["k:", "/k:", "\"k"]),
        ("nginx", ["k%3A", "/k:", "\"k"]),
        ("haproxy", ["k%3A", "/k%3A", "\"k"]),
        ("nginx-modulo", ["k%3A", "/k:", "\"k"]),
        ("haproxy-map", ["k%3A", "/k%3A", "\"k"]),
        ("envoy-ring", ["k%3A", "/k%3A", "k"]),
        ("maglev", ["k%3A", "/k%3A", "k"]),
    ] {
        let sources = "key = [\"header:Key\", \"cookie:id\", \"query:id\", \"path\"]";
        let proxy = Ringway::start(&config(algorithm, &upstreams, sources, "")).await;
        let mut conn = proxy.connect().await;
        for n in 0..20 {
            let close = if cookie == "k" { "" } else { "\"" };
            for (target, cookies, key) in [
                (
                    format!("/?id=k%3A{n}"),
                    String::new(),
                    format!("{query}{n}"),
                ),
                (format!("/k%3A{n}"), String::new(), format!("{path}{n}")),
                (
                    "/".into(),
                    format!("id=\"k{n}\""),
                    format!("{cookie}{n}{close}"),
                ),
            ] {
                let sent = conn.get(&target, &[("Cookie", &cookies)]).await;
                let plain = conn.get("/", &[("Key", &key)]).await;
                assert_eq!(sent.upstream(), plain.upstream(), "{algorithm}: {key}");
            }
        }
    }
}

#[tokio::test]
async fn backups_take_no_part_until_the_others_are_unusable() {
    let mut upstreams = Echo::many(["a", "b", "c"]);
    let with_backup = config("nginx-modulo", &upstreams, "", ", backup = true");
    let setup = Setup::new(&with_backup).file("keys", keys(KEYS));
    let without = config("nginx-modulo", &upstreams[..2], "", "");
    let proxy = setup.file("old.toml", without + LISTENER).start().await;
    let [offline, live] = located(&proxy, "").await;
    assert_eq!(offline.owners(), served(&proxy, "Key", &keys(KEYS)).await);
    assert_eq!(lists(&offline), lists(&live));
    assert!(lists(&offline).iter().all(|list| list[2] == "c"));

    let added = "plan -c @old.toml --to @ringway.toml --max-moved 0";
    assert_eq!(run(&proxy.setup, added).await.status, 0);
    let analysis = run(&proxy.setup, "analyze --json").await.api();
    let backup = &analysis["upstreams"][2];
    assert!(
        backup["backup"] == true && backup["share"] == 0.0,
        "{backup}"
    );
    assert_near(&analysis["peak"], 1.0, 0.001);

    for upstream in &mut upstreams[..2] {
        upstream.stop().await;
        proxy.wait_upstream(&upstream.name, "state", "down").await;
    }
    let [_, live] = located(&proxy, "").await;
    assert_eq!(live.owners(), ["c"; KEYS]);
}
