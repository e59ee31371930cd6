//! `locate`, `plan` and `analyze` on a route with a `split`.

use std::iter;

use serde_json::json;

use super::*;

fn weighted(api: u32, beta: u32, web: u32) -> String {
    routed(&format!(
        "{{ split = {{ api = {api}, beta = {beta}, web = {web} }} }}"
    ))
}

#[tokio::test]
async fn plan_gives_the_share_of_keys_that_locate_puts_in_another_pool() {
    let setup = change(&weighted(70, 20, 10), &weighted(50, 45, 5)).file("keys", keys(4000));
    let before = run(&setup, "locate --keys @keys --json").await.lines();
    let after = run(&setup, "locate --keys @keys --json --route 1 -c @new.toml")
        .await
        .lines();
    let moved = iter::zip(&before, &after).filter(|(a, b)| a["pool"] != b["pool"]);
    let plan = run(&setup, "plan --to @new.toml --json").await.lines();
    assert_near(
        &plan[0]["routes"][0]["moved"],
        moved.count() as f64 / 4000.0,
        0.03,
    );

    let canary = before.iter().find(|line| line["pool"] == "beta").unwrap();
    let line = format!("locate {}", canary["key"].as_str().unwrap());
    assert_eq!(
        run(&setup, &format!("{line} --pool beta --json"))
            .await
            .lines()[0],
        *canary
    );
    let table = run(&setup, &line).await;
    assert!(table.text().contains("POOL  OWNER") && table.text().contains("beta"));
    run(&setup, "locate k --route 2")
        .await
        .fails(2, "from 1 to 1");
}

#[tokio::test]
async fn analyze_shows_each_pool_s_share() {
    let setup = Setup::new(&weighted(3, 1, 0));
    let split = run(&setup, "analyze --json").await.lines()[0]["splits"][0].take();
    assert_eq!(
        split["pools"][1],
        json!({"name": "beta", "weight": 1, "share": 0.25})
    );
    let text = run(&setup, "analyze").await;
    assert!(
        text.text().contains("Route 1 splits by header:key"),
        "{text:?}"
    );
}
