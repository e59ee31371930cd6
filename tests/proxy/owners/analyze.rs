//! `analyze`: exact shares, real keys, and the comparison of algorithms.

use serde_json::json;

use super::*;

#[tokio::test]
async fn the_default_ring_peaks_within_five_percent_at_any_size() {
    for count in [3, 10, 100, 1000] {
        let upstreams = (0..count).map(|number| format!("\"api-{number}.test:8080\""));
        let report = run(&Setup::new(&pool(upstreams, "")), "analyze --json")
            .await
            .api();
        assert_eq!(
            (&report["exact"], list(&report["upstreams"]).len()),
            (&json!(true), count)
        );
        assert!(
            (1.0..=1.05).contains(&number(&report["peak"])),
            "{count}: {}",
            report["peak"]
        );
    }
}

#[tokio::test]
async fn shares_stand_beside_fair_shares() {
    let entries = [
        "a, slots = \"0-8191\"",
        "b, weight = 3, slots = \"8192-16383\"",
        "c, weight = 0",
    ];
    let setup = Setup::new(&named(&entries, "algorithm = \"slots\""));
    let report = run(&setup, "analyze --json").await.api();
    assert_eq!(
        report["upstreams"][0],
        json!({"name": "a", "weight": 1, "share": 0.5, "fair": 0.25})
    );
    assert_eq!(report["peak"], 2.0);
    assert_near(&report["cv"], (5.0f64 / 9.0).sqrt(), 1e-9);
    let table = run(&setup, "analyze").await;
    assert!(
        table.text().contains("peak 2.000") && table.text().contains("(exact)"),
        "{table:?}"
    );
}

#[tokio::test]
async fn real_keys_are_counted_with_the_hottest() {
    let file = keys(100) + &"user:123\n".repeat(60) + &"user:456\n".repeat(40);
    let setup = Setup::new(&named(&["a", "b", "c", "d"], "")).file("keys", file);
    let owners = run(&setup, "locate --keys @keys --json").await.owners();
    let report = run(&setup, "analyze --keys @keys --json").await.api();
    for upstream in list(&report["upstreams"]) {
        let owned = owners
            .iter()
            .filter(|owner| upstream["name"] == **owner)
            .count();
        assert_near(&upstream["share"], owned as f64 / 200.0, 1e-9);
    }
    assert_eq!(
        report["hottest"],
        json!([
            {"key": "user:123", "count": 60, "upstream": "b"},
            {"key": "user:456", "count": 40, "upstream": "d"},
        ])
    );
    assert!(
        run(&setup, "analyze --keys @keys")
            .await
            .text()
            .contains("sampled: 200 keys")
    );
    setup.write("keys", "\n");
    run(&setup, "analyze --keys @keys")
        .await
        .fails(1, "holds no keys");
}

#[tokio::test]
async fn every_algorithm_is_compared() {
    let setup = Setup::new(&named(&["a", "b", "c"], ""));
    let report = run(&setup, "analyze --compare --json").await.api();
    let rows = list(&report["compare"]);
    assert_eq!(
        rows.iter()
            .map(|row| row["algorithm"].clone())
            .collect::<Vec<_>>(),
        ALGORITHMS
    );
    let (ring, modulo) = (&rows[0], &rows[9]);
    assert_eq!(
        (&ring["current"], &ring["peak"]),
        (&json!(true), &report["peak"])
    );
    assert_near(&ring["add"]["moved"], 0.25, 0.0125);
    assert_near(&modulo["add"]["moved"], 0.75, 1e-9);
    assert_near(&modulo["remove"]["minimum"], 1.0 / 3.0, 1e-9);
    assert!(
        rows.iter()
            .all(|row| number(&row["memory_bytes"]) * number(&row["lookup_ns"]) > 0.0)
    );

    let heavy = Setup::new(&named(&["a, weight = 300"], ""));
    let table = run(&heavy, "analyze --compare").await;
    assert!(
        table.text().contains("haproxy: `a` weighs more than"),
        "{table:?}"
    );
}

#[tokio::test]
async fn a_pool_without_known_upstreams_is_explained() {
    let discovered = pool(["{ discover = \"api.test:80\" }"], "");
    let setup = Setup::new(&two_pools(&named(&["a"], ""), &discovered));
    let ran = run(&setup, "analyze --json").await;
    assert!(ran.api()["peak"] == 1.0 && ran.stderr.contains("pool `web` gets upstreams from DNS"));
    run(&setup, "analyze --pool web")
        .await
        .fails(1, "`ringway status`");

    let drained = Setup::new(&named(&["a, drain = true"], ""));
    let ran = run(&drained, "analyze --compare --json").await;
    assert!(
        ran.api()["upstreams"][0]["share"] == 0.0 && ran.stderr.contains("no upstream takes keys")
    );
}
