//! `locate`, offline, and the files that keys come in.

use std::process::Stdio;

use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::*;
use crate::support::within;

fn four() -> Setup {
    Setup::new(&named(&["a", "b", "c", "d"], ""))
}

#[tokio::test]
async fn it_names_the_owner_and_its_fallbacks() {
    let setup = four();
    let table = run(&setup, "locate user:123 user:456 --replicas 3").await;
    let expected = "KEY       OWNER  FALLBACKS\nuser:123  b      a, c\nuser:456  d      b, a\n";
    assert_eq!(table.text(), expected);
    assert_eq!(
        run(&setup, "locate user:123 --replicas 99 --json")
            .await
            .lines(),
        [json!({"key": "user:123", "pool": "api", "upstreams": ["b", "a", "c", "d"]})]
    );
}

#[tokio::test]
async fn draining_and_weightless_upstreams_own_nothing() {
    let setup = Setup::new(&named(&["a, weight = 0", "b, drain = true", "c", "d"], ""));
    let ran = run(&setup, "locate user:123 --replicas 4 --json").await;
    assert_eq!(ran.lines()[0]["upstreams"], json!(["c", "d"]));
}

#[tokio::test]
async fn a_key_is_read_as_its_source_reads_it() {
    let setup = Setup::new(&named(&["a", "b", "c", "d"], "key = [\"ip\", \"host\"]"));
    for line in [
        "127.0.0.9 ::ffff:127.0.0.9",
        "::1 0:0::0001",
        "--source host a.test A.Test:80",
    ] {
        let lines = run(&setup, &format!("locate --json --replicas 4 {line}"))
            .await
            .lines();
        assert_eq!(lines[0]["upstreams"], lines[1]["upstreams"], "{line}");
    }
    let haproxy = Setup::new(&named(&["a"], "algorithm = \"haproxy\"\nkey = \"ip\""));
    run(&haproxy, "locate ::1 user:1").await.fails(1, "key 2: ");
}

#[tokio::test]
async fn a_key_file_may_be_saved_any_way() {
    let setup = four();
    let expected = run(&setup, "locate --json zoë user:1").await.lines();
    let windows = "\u{feff}zoë\r\n\r\n user:1 \r\n";
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in ["zoë\nuser:1".into(), Vec::from(windows), utf16] {
        setup.write("keys", bytes);
        assert_eq!(
            run(&setup, "locate --json --keys @keys").await.lines(),
            expected
        );
    }
    setup.write("keys", b"user:1\n\nzo\xEB\n");
    run(&setup, "locate --keys @keys")
        .await
        .fails(1, "keys, line 3: this is neither UTF-8");
    run(&setup, "locate --keys @absent")
        .await
        .fails(1, "cannot read keys from");
}

#[tokio::test]
async fn a_table_is_warned_of_until_its_column_is_named() {
    let table = "user_id,plan\nu1,free\n\"u2\",paid\n";
    let setup = change(&named(&["a"], ""), &named(&["b"], ""));
    let setup = setup.file("k.csv", table).file("export", table);
    for command in ["locate", "analyze", "plan --to @new.toml"] {
        for file in ["k.csv", "export"] {
            let whole = run(&setup, &format!("{command} --keys @{file}")).await;
            whole.fails(0, "with --column NAME");
        }
        let line = format!("{command} --keys @k.csv --column user_id --json");
        let named = run(&setup, &line).await;
        assert!(!named.text().contains("free"), "{named:?}");
        assert!(!named.stderr.contains("k.csv"), "{named:?}");
    }
    for (column, warning) in [
        ("user_id", ""),
        ("1", "before line 2 is skipped as a header"),
    ] {
        let ran = run(
            &setup,
            &format!("locate --keys @k.csv --json --column {column}"),
        )
        .await;
        let keys: Vec<_> = ran.lines().iter().map(|line| line["key"].clone()).collect();
        assert_eq!(keys, ["u1", "u2"]);
        ran.fails(0, warning);
    }
    setup.write("k.csv", "id,plan\n1.23457E+15,free\n,paid\n");
    let doubtful = run(&setup, "locate --keys @k.csv --column id").await;
    doubtful.fails(0, "line 2 has a key such as 1.23E+15");
    doubtful.fails(0, "line 3 has no key");
    setup.write("keys", "auth0|1\nauth0|2\na,b\n");
    assert_eq!(run(&setup, "locate --keys @keys").await.stderr, "");
}

#[tokio::test]
async fn a_key_cannot_drive_the_terminal() {
    let setup = four().file("keys", "a\u{1b}[2Jb\n");
    assert!(
        run(&setup, "locate --keys @keys")
            .await
            .text()
            .contains(r"a\u{1b}[2Jb")
    );
}

#[tokio::test]
async fn no_command_prints_a_mark_that_reorders_text() {
    let hostile = |entries: &[&str]| {
        let config = named(entries, "algorithm = \"slots\"").replace("\"a\"", "\"a\u{202e}\"");
        config.replace("pools.api", "pools.\"api\u{200f}\"")
    };
    let setup = change(&hostile(&["a", "b"]), &hostile(&["b", "c", "a"]));
    let keys: String = (0..20).map(|n| format!("\u{9b}{}\n", n / 2)).collect();
    setup.write("keys", keys);
    for line in [
        "locate --keys @keys --replicas 2",
        "plan --to @new.toml --keys @keys --max-moved 0",
        "analyze --keys @keys",
        "slots --to @new.toml",
    ] {
        for format in ["", " --json"] {
            let Ran { stdout, stderr, .. } = run(&setup, &format!("{line}{format}")).await;
            let all = stdout + &stderr;
            let raw = all.contains(['\u{202e}', '\u{200f}', '\u{9b}']);
            assert!(!raw && all.contains("202e"), "{line}{format}: {all}");
        }
    }
    let json = run(&setup, "locate --keys @keys --json").await.lines();
    assert_eq!(
        [&json[0]["key"], &json[0]["pool"]],
        ["\u{9b}0", "api\u{200f}"]
    );
    let unknown = run(&setup, "locate k --pool web").await;
    unknown.fails(1, r"the config has api\u{200f}");
}

#[tokio::test]
async fn columns_align_whatever_the_script() {
    let setup = Setup::new(&named(&["a"], ""));
    let table = run(&setup, "locate 北京市 e\u{301}").await;
    assert_eq!(table.text(), "KEY     OWNER\n北京市  a\ne\u{301}       a\n");
}

#[tokio::test]
async fn each_key_is_answered_before_the_next_arrives_and_a_closed_pipe_is_no_error() {
    let setup = four();
    let mut child = tokio::process::Command::new(env!("CARGO_BIN_EXE_ringway"))
        .args(["locate", "--keys", "-", "--json", "--config"])
        .arg(setup.path("ringway.toml"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut input = child.stdin.take().unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
    for (key, owner) in [("user:123\n", "[\"b\"]"), ("user:456\n", "[\"d\"]")] {
        input.write_all(key.as_bytes()).await.unwrap();
        let answer = within("an answer", answers.next_line()).await;
        assert!(answer.unwrap().unwrap().contains(owner));
    }
    drop(answers);
    input.write_all(b"unread\n").await.unwrap();
    drop(input);
    assert!(within("the exit", child.wait()).await.unwrap().success());
}

#[tokio::test]
async fn what_cannot_be_answered_says_why() {
    let discovered = pool(["{ discover = \"api.test:80\" }"], "");
    let setup = Setup::new(&two_pools(&named(&["a"], ""), &discovered));
    assert_eq!(
        run(&setup, "locate k --pool api --json").await.owners(),
        ["a"]
    );
    run(&setup, "locate k --pool web")
        .await
        .fails(1, "ask it with --live");
    run(&setup, "locate k")
        .await
        .fails(2, "with --pool: api, web");
    run(&setup, "locate k --pool app")
        .await
        .fails(1, "no pool is named `app`");
    run(&setup, "locate --pool api").await.fails(2, "KEY");
    run(&setup, "locate k --replicas 0")
        .await
        .fails(2, "--replicas");
    let keyless = Setup::new(&named(&["a"], "key = []"));
    run(&keyless, "locate k").await.fails(1, "empty `key`");
}
