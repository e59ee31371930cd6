//! `slots`: what it prints can be pasted, and moves what it says.

use super::*;

const SLOTS: &str = "algorithm = \"slots\"";

#[tokio::test]
async fn the_pasted_answer_moves_the_fewest_slots() {
    let [a, b, c] = [
        "a, slots = \"0-5460\"",
        "b, slots = \"5461-10922\"",
        "c, slots = \"10923-16383\"",
    ];
    // The new files keep the old ranges, as an edited copy does, gaps and all.
    for (entries, least) in [
        (&[a, b, c][..], 0),
        (&[a, b, c, "d"], 4096),
        (&[a, c], 5462),
        (&[a, b, "c, weight = 2"], 2731),
        (&[a, b, "c, weight = 0"], 5461),
    ] {
        let setup = change(&named(&[a, b, c], SLOTS), &named(entries, SLOTS));
        let report = run(&setup, "slots --to @new.toml --json").await.api();
        assert_eq!(report["moved_slots"], least, "{entries:?}");

        let answer = run(&setup, "slots --to @new.toml").await;
        let head = format!("{LISTENER}[pools.api]\nkey = \"header:Key\"\n{SLOTS}\n");
        setup.write("pasted.toml", head + answer.text());
        let plan = run(&setup, "plan --to @pasted.toml --json").await.api();
        assert_eq!(plan["moved"], f64::from(least) / 16_384.0);
        assert_eq!(plan["moved"], plan["minimum"]);
        let shares = run(&setup, "analyze -c @pasted.toml --json").await.api();
        assert_near(&shares["peak"], 1.0, 0.001);
    }
}

#[tokio::test]
async fn it_needs_slots_and_someone_to_hold_them() {
    let line = "slots --to @new.toml";
    let ring = change(&named(&["a"], ""), &named(&["a", "b"], SLOTS));
    run(&ring, line).await.fails(1, "its algorithm is `ring`");
    let weightless = change(&named(&["a"], SLOTS), &named(&["a, weight = 0"], SLOTS));
    run(&weightless, line)
        .await
        .fails(1, "whose weight is not 0");
}
