//! `plan`: its figures, lists, warnings and gate.

use std::iter;

use serde_json::json;

use super::*;

fn growing(settings: &str) -> Setup {
    change(
        &named(&["a", "b", "c"], settings),
        &named(&["a", "b", "c", "d"], settings),
    )
}

#[tokio::test]
async fn a_fourth_upstream_takes_a_quarter_and_nothing_else_moves() {
    let setup = growing("");
    let ran = run(&setup, "plan --to @new.toml --json").await;
    let plan = ran.api();
    assert_near(&plan["moved"], 0.25, 0.0125);
    assert_near(&plan["minimum"], number(&plan["moved"]), 1e-9);
    assert_eq!((&plan["exact"], &*ran.stderr), (&json!(true), ""));
    assert_eq!(list(&plan["flows"]).len(), 3);
    for flow in list(&plan["flows"]) {
        assert_eq!(flow["to"], "d");
        assert_near(&flow["share"], 1.0 / 12.0, 0.01);
    }
    let table = run(&setup, "plan --to @new.toml").await;
    let headline = format!(
        "Pool api: {:.2}% of keys move (exact)",
        number(&plan["moved"]) * 100.0
    );
    assert!(
        table.text().starts_with(&headline) && table.text().contains('█'),
        "{table:?}"
    );
}

#[tokio::test]
async fn order_and_addresses_move_nothing() {
    let moved_house = named(&["b", "a"], "").replace("127.0.0.1", "127.0.0.2");
    let setup = change(&named(&["a", "b"], ""), &moved_house);
    let ran = run(&setup, "plan --to @new.toml --ranges --max-moved 0").await;
    assert_eq!(
        (ran.text(), &*ran.stderr),
        ("Pool api: no key changes its owner.\n", "")
    );
}

#[tokio::test]
async fn the_work_list_is_the_keys_that_locate_places_differently() {
    let setup = growing("").file("keys", keys(400));
    let before = run(&setup, "locate --keys @keys --json").await.owners();
    let after = run(&setup, "locate --keys @keys --json -c @new.toml")
        .await
        .owners();
    let expected: Vec<Value> = (iter::zip(before, after).enumerate())
        .filter(|(_, (from, to))| from != to)
        .map(
            |(number, (from, to))| json!({"key": format!("user:{number}"), "from": from, "to": to}),
        )
        .collect();
    let plan = run(&setup, "plan --to @new.toml --keys @keys --json")
        .await
        .api();
    assert_eq!(list(&plan["keys"]), expected);
    assert_eq!(
        (&plan["keys_read"], &plan["keys_moved"]),
        (&json!(400), &json!(expected.len()))
    );

    let table = run(&setup, "plan --to @new.toml --keys @keys").await;
    assert_eq!(table.text().matches("\nuser:").count(), expected.len());
    setup.write("keys", "");
    let none = run(&setup, "plan --to @new.toml --keys @keys --json").await;
    assert_eq!(none.api()["keys"], json!([]));
    assert!(none.stderr.contains("keys holds no keys"), "{none:?}");
}

#[tokio::test]
async fn ranges_are_exact_where_a_key_has_one_position() {
    let line = "plan --to @new.toml --ranges --json";
    for (algorithm, old, new, first, last) in [
        (
            "slots",
            ["\"0-99\"", "\"100-16383\""],
            ["\"0-49\"", "\"50-16383\""],
            50,
            99,
        ),
        ("tokens", ["[-5]", "[900]"], ["[-70]", "[900]"], -69, -5),
    ] {
        let config = |[a, b]: [&str; 2]| {
            let entries = [
                format!("a, {algorithm} = {a}"),
                format!("b, {algorithm} = {b}"),
            ];
            named(
                &[&entries[0], &entries[1]],
                &format!("algorithm = \"{algorithm}\""),
            )
        };
        let plan = run(&change(&config(old), &config(new)), line).await.api();
        assert_eq!(
            plan["ranges"],
            json!([{"first": first, "last": last, "from": "a", "to": "b"}])
        );
    }

    let plan = run(&growing("probes = 1"), line).await.api();
    let size = |range: &Value| number(&range["last"]) - number(&range["first"]) + 1.0;
    let covered: f64 = list(&plan["ranges"]).iter().map(size).sum();
    assert_near(&plan["moved"], covered / 2f64.powi(64), 1e-9);
    run(&growing(""), line)
        .await
        .fails(1, "has no ranges to list");
}

#[tokio::test]
async fn edits_that_move_more_than_they_seem_to_are_warned_of() {
    let abc = |settings| named(&["a", "b", "c"], settings);
    let (haproxy, slots) = ("algorithm = \"haproxy\"", "algorithm = \"slots\"");
    for (old, new, warning) in [
        ("", abc("").replace("\"c\"", "\"z\""), "`c` is renamed `z`"),
        ("", abc("algorithm = \"maglev\""), "the algorithm changes"),
        ("", abc("vnodes = 100"), "vnodes = 100"),
        ("", abc("key = \"ip\""), "the key changes"),
        (
            "",
            named(&["a, drain = true"], ""),
            "no upstream takes keys",
        ),
        ("", named(&["a", "b", "d"], ""), "take over its `name`"),
        (haproxy, named(&["b", "c"], haproxy), "without `id`"),
        (
            slots,
            named(&["a", "b", "c", "d"], slots),
            "`ringway slots`",
        ),
    ] {
        let ran = run(&change(&abc(old), &new), "plan --to @new.toml --json").await;
        assert!(ran.stderr.contains(warning), "{ran:?}");
        assert!(
            ran.api()["warnings"].to_string().contains(warning),
            "{ran:?}"
        );
    }
    let rekeyed = change(&abc(""), &abc("key = \"ip\""));
    let ran = run(&rekeyed, "plan --to @new.toml").await;
    assert!(ran.text().contains("any client may move"), "{ran:?}");
    let appended = change(&abc(""), &abc("key = [\"header:Key\", \"ip\"]"));
    assert_eq!(run(&appended, "plan --to @new.toml").await.stderr, "");
}

#[tokio::test]
async fn the_gate_fails_above_its_share_and_on_what_it_cannot_measure() {
    let gate = async |setup: &Setup, limit: &str| {
        run(setup, &format!("plan --to @new.toml --max-moved {limit}")).await
    };
    let setup = growing("algorithm = \"rendezvous\"");
    for limit in ["0.25", "30%"] {
        assert_eq!(gate(&setup, limit).await.status, 0);
    }
    gate(&setup, "0.2")
        .await
        .fails(1, "moves 25.00% of its keys");
    for limit in ["30", "NaN", "a"] {
        gate(&setup, limit).await.fails(2, "a fraction from 0 to 1");
    }

    let one = named(&["a"], "");
    let discovered = |name| two_pools(&one, &pool([format!("{{ discover = \"{name}:80\" }}")], ""));
    for (old, new, cause) in [
        (&one, named(&["a"], "key = \"ip\""), "changes its key"),
        (
            &one,
            named(&["a, weight = 0"], ""),
            "no upstream that takes keys",
        ),
        (
            &discovered("a.test"),
            discovered("b.test"),
            "depends on DNS",
        ),
    ] {
        let setup = change(old, &new);
        gate(&setup, "0.9").await.fails(1, cause);
        assert_eq!(gate(&setup, "1").await.status, 0);
    }
    let same = change(&discovered("a.test"), &discovered("a.test"));
    assert_eq!(gate(&same, "0").await.status, 0);
}

#[tokio::test]
async fn pools_come_and_go_and_a_bad_file_is_reported() {
    let one = named(&["a"], "");
    let setup = change(&one, &two_pools(&one, &one));
    assert_eq!(
        run(&setup, "plan --to @new.toml --json").await.lines()[0]["added"],
        json!(["web"])
    );
    let back = run(&setup, "plan -c @new.toml --to @ringway.toml").await;
    assert!(back.text().ends_with("Pool web is gone.\n"), "{back:?}");
    setup.write(
        "new.toml",
        format!("{}{LISTENER}", named(&["a, wieght = 2"], "")),
    );
    run(&setup, "plan --to @new.toml")
        .await
        .fails(1, "new.toml:");
}
