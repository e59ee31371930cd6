//! `GET /metrics`. `tests/monitoring` has Prometheus itself read it.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::{Echo, NEVER_DOWN, Rig, Ringway, eventually, key_preferring, noise, pool};

async fn scrape(proxy: &Ringway) -> BTreeMap<String, f64> {
    let mut samples = BTreeMap::new();
    let text = proxy.admin_get("/metrics").await.text();
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        let (series, value) = line.rsplit_once(' ').expect("a value");
        let standard = Some(series).filter(|series| series.starts_with("process_"));
        let series = standard
            .or(series.strip_prefix("ringway_"))
            .expect("our prefix");
        // Without quotes, so that the expectations below can be read.
        let repeated = samples.insert(series.replace('"', ""), value.parse().expect("a number"));
        assert_eq!(repeated, None, "{line}");
    }
    samples
}

/// Waits for these values, since a request is counted after its client may have the answer.
pub async fn expect(proxy: &Ringway, expected: &[(&str, u32)]) {
    for &(series, value) in expected {
        let reached = async || scrape(proxy).await.get(series) == Some(&value.into());
        eventually(&format!("{series} to be {value}"), reached).await;
    }
}

#[tokio::test]
async fn requests_are_counted_by_upstream_class_and_key_source() {
    let echoes = Echo::many(["a", "b"]);
    let settings = "key = ['header:Key', 'query:key']\nkeyless = 'reject'";
    let proxy = Ringway::start(&format!("workers = 2\n{}", pool(&echoes, settings))).await;
    let (of_a, of_b) = (key_preferring(&["a", "b"]), key_preferring(&["b", "a"]));
    for target in ["/", "/", "/status/404", "/status/503"] {
        proxy.get(target, &[("Key", &of_a)]).await;
    }
    proxy.get(&format!("/?key={of_b}"), &[]).await;
    assert_eq!(proxy.get("/", &[]).await.status(), 400);
    assert_eq!(proxy.connect().await.ask("\0\r\n\r\n").await.status(), 400);
    let expected = [
        ("requests_total{pool=api,upstream=a,class=2xx}", 2),
        ("requests_total{pool=api,upstream=a,class=4xx}", 1),
        ("requests_total{pool=api,upstream=a,class=5xx}", 1),
        ("requests_total{pool=api,upstream=b,class=2xx}", 1),
        ("requests_total{pool=api,upstream=,class=4xx}", 1),
        ("key_sources_total{pool=api,source=header}", 4),
        ("key_sources_total{pool=api,source=query}", 1),
        ("request_duration_seconds_bucket{pool=api,le=60}", 6),
        ("request_duration_seconds_bucket{pool=api,le=+Inf}", 6),
        ("request_duration_seconds_count{pool=api}", 6),
        ("upstream_duration_seconds_count{pool=api,upstream=a}", 4),
        ("upstream_connects_total{pool=api,upstream=b}", 1),
        ("refusals_total{reason=malformed}", 1),
        ("pool_responses_total{pool=api,code=200}", 3),
        ("pool_responses_total{pool=api,code=404}", 1),
        ("pool_responses_total{pool=api,code=400}", 1),
        ("pool_responses_total{pool=api,code=502}", 0),
        ("responses_total{code=400}", 2),
        ("responses_total{code=503}", 1),
        ("accepts_total", 7),
        ("client_connections", 0),
        ("ready", 1),
    ];
    expect(&proxy, &expected).await;
    assert!(scrape(&proxy).await["request_duration_seconds_sum{pool=api}"] > 0.0);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_standard_process_series_are_the_kernel_s_figures() {
    let setup = crate::support::Setup::new(&pool([Echo::start("a")], ""));
    let proxy = setup.ulimit("-n 900").start().await;
    let samples = scrape(&proxy).await;
    let threads = std::fs::read_dir(format!("/proc/{}/task", proxy.pid())).unwrap();
    assert_eq!(samples["process_max_fds"], 900.0);
    assert!((samples["process_threads"] - threads.count() as f64).abs() <= 4.0);
    assert!((5.0..100.0).contains(&samples["process_open_fds"]));
    assert!((1e6..1e9).contains(&samples["process_resident_memory_bytes"]));
    assert!((0.0..60.0).contains(&samples["process_cpu_seconds_total"]));
    assert_eq!(
        samples["process_start_time_seconds"],
        samples["start_time_seconds"]
    );
}

#[tokio::test]
async fn gauges_rise_and_return() {
    let mut rig = Rig::start("").await;
    let in_flight = format!(
        "upstream_in_flight{{pool=api,upstream={}}}",
        rig.upstream.address
    );
    let (client, _server) = rig.get().await;
    expect(&rig.proxy, &[(&in_flight, 1), ("client_connections", 1)]).await;
    client.reset();
    expect(&rig.proxy, &[(&in_flight, 0), ("client_connections", 0)]).await;
}

#[tokio::test]
async fn bytes_are_counted_each_way_whether_copied_or_spliced() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&(pool([&echo], "") + "[log]\naccess = 'off'")).await;
    let mut conn = proxy.connect().await;
    for size in [0, 5, 3_000_000] {
        conn.call("POST", "/", &[], &noise(size)).await;
    }
    let expected = [
        ("upstream_sent_bytes_total{pool=api,upstream=a}", 3_000_005),
        (
            "upstream_received_bytes_total{pool=api,upstream=a}",
            3_000_005,
        ),
    ];
    expect(&proxy, &expected).await;
}

#[tokio::test]
async fn the_bytes_of_a_stream_or_a_tunnel_are_counted_while_it_is_open() {
    let upgrade = "Connection: upgrade\r\nUpgrade: x";
    for (request, response) in [
        (
            "Content-Length: 9",
            "200 OK\r\nContent-Length: 9".to_owned(),
        ),
        (upgrade, format!("101 Switching\r\n{upgrade}")),
    ] {
        let mut rig = Rig::start("").await;
        let head = format!("POST / HTTP/1.1\r\nHost: a\r\n{request}\r\n\r\n");
        let (mut client, mut server) = rig.open(head).await;
        server.head().await;
        server.send(format!("HTTP/1.1 {response}\r\n\r\nab")).await;
        client.head().await;
        client.send("cdefg").await;
        let labels = format!("bytes_total{{pool=api,upstream={}}}", rig.upstream.address);
        let [sent, received] = ["sent", "received"].map(|way| format!("upstream_{way}_{labels}"));
        expect(&rig.proxy, &[(&sent, 5), (&received, 2)]).await;
    }
}

#[tokio::test]
async fn a_queue_shows_while_it_waits_and_when_it_gives_up() {
    let settings = |timeout| format!("max_requests = 1\nqueue_timeout = '{timeout}'");
    let mut rig = Rig::start(&settings("1h")).await;
    let series = |name| {
        format!(
            "upstream_{name}{{pool=api,upstream={}}}",
            rig.upstream.address
        )
    };
    let [queued, timeouts] = ["queued", "queue_timeouts_total"].map(series);
    let _busy = rig.get().await;
    let mut waiting = rig.proxy.connect().await;
    waiting.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    expect(&rig.proxy, &[(&queued, 1), (&timeouts, 0)]).await;
    let status = rig.proxy.upstream_status(&rig.upstream.address).await;
    assert_eq!([&status["in_flight"], &status["queued"]], [2, 1]);
    waiting.reset();

    (rig.proxy.reload(&pool([&rig.upstream], &settings("1ms")))).await;
    assert_eq!(rig.proxy.get("/", &[]).await.status(), 503);
    expect(&rig.proxy, &[(&queued, 0), (&timeouts, 1)]).await;
}

#[tokio::test]
async fn a_failed_attempt_and_its_retry_are_counted() {
    let mut echoes = Echo::many(["a", "b"]);
    let proxy = Ringway::start(&(pool(&echoes, "") + NEVER_DOWN)).await;
    echoes[0].stop().await;
    let key = key_preferring(&["a", "b"]);
    assert_eq!(proxy.get("/", &[("Key", &key)]).await.upstream(), "b");
    let expected = [
        ("upstream_failures_total{pool=api,upstream=a}", 1),
        ("retries_total{pool=api,kind=unsent}", 1),
        ("requests_total{pool=api,upstream=b,class=2xx}", 1),
        ("requests_total{pool=api,upstream=a,class=5xx}", 0),
    ];
    expect(&proxy, &expected).await;
}

#[tokio::test]
async fn a_reload_keeps_counters_and_reports_what_it_moved() {
    let echoes = Echo::many(["a", "b", "gone"]);
    let mut proxy = Ringway::start(&pool(&echoes, "")).await;
    proxy
        .get("/", &[("Key", &key_preferring(&["a", "b", "gone"]))])
        .await;
    let share = scrape(&proxy).await["upstream_share{pool=api,upstream=gone}"];
    assert!((0.3..0.37).contains(&share), "{share}");

    proxy.reload(&pool(&echoes[..2], "retries = 1")).await;
    let expected = [
        ("requests_total{pool=api,upstream=a,class=2xx}", 1),
        ("request_duration_seconds_count{pool=api}", 1),
        ("upstream_state{pool=api,upstream=a,state=up}", 1),
        ("upstream_state{pool=api,upstream=a,state=down}", 0),
        ("pool_changes_total{pool=api}", 1),
        ("reloads_total{outcome=success}", 1),
        ("last_reload_successful", 1),
        ("generation", 2),
    ];
    expect(&proxy, &expected).await;
    let after = scrape(&proxy).await;
    assert!(!after.keys().any(|series| series.contains("gone")));
    assert!((after["pool_last_moved{pool=api}"] - share).abs() < 0.01);
    assert_eq!(
        after["pool_moved_total{pool=api}"],
        after["pool_last_moved{pool=api}"]
    );
    assert!((1.0..1.1).contains(&after["pool_peak{pool=api}"]));
    assert!(after["config_load_time_seconds"] > after["start_time_seconds"]);

    proxy.allow_error("reload failed");
    proxy.setup.write("ringway.toml", "");
    proxy.hang_up().await;
    let expected = [
        ("reloads_total{outcome=failure}", 1),
        ("last_reload_successful", 0),
    ];
    expect(&proxy, &expected).await;
}

#[tokio::test]
async fn no_request_adds_a_series_but_for_its_status() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let before = scrape(&proxy).await;
    for n in 0..20 {
        let (word, mut conn) = (format!("W{n}"), proxy.connect().await);
        let headers = [("Host", &*word), ("Key", &*word)];
        conn.call(&word, &format!("/status/{}", 410 + 25 * n), &headers, b"")
            .await;
    }
    let mut added = scrape(&proxy).await;
    added.retain(|series, _| !before.contains_key(series));
    assert_eq!(added.len(), 2 * 20);
    assert!(added.keys().all(|series| series.contains("code=")));
}

#[tokio::test]
async fn the_manual_lists_every_metric_and_the_shipped_files_name_no_other() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let families = |text: &str| -> BTreeSet<String> {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let family = |name: &str| {
            let parts = ["_bucket", "_sum", "_count"].into_iter();
            let mut stems = parts.filter_map(|suffix| name.strip_suffix(suffix));
            stems.next().unwrap_or(name).to_owned()
        };
        words
            .filter(|word| word.starts_with("ringway_"))
            .map(family)
            .collect()
    };
    let read = |path: &str| {
        let path = format!("{}/{path}", env!("CARGO_MANIFEST_DIR"));
        families(&std::fs::read_to_string(path).unwrap())
    };
    let served = families(&proxy.admin_get("/metrics").await.text());
    assert_eq!(read("docs/reference/metrics.md"), served);
    for path in [
        "deploy/monitoring/alerts.yaml",
        "deploy/monitoring/dashboard.json",
    ] {
        let named = read(path);
        let unknown: Vec<_> = named.difference(&served).collect();
        assert!(
            unknown.is_empty() && !named.is_empty(),
            "{path}: {unknown:?}"
        );
    }
}
