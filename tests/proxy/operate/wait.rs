//! `ringway wait`.

use std::process::Stdio;

use serde_json::json;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use super::cli::{run, start, table_of};
use crate::support::{ALERT, Echo, Port, RawUpstream, Ringway, Setup, key_preferring, pool};

pub async fn refused(proxy: &Ringway, line: &str, cause: &str) {
    let ran = run(&proxy.setup, &format!("wait {line} --timeout 0")).await;
    ran.failed(1, cause);
}

#[tokio::test]
async fn up_waits_for_a_name_to_appear_and_to_pass_its_health_check() {
    let echoes = Echo::many(["a", "b"]);
    echoes[1].set_health(503);
    let proxy = start(&(pool(&echoes[..1], "") + ALERT)).await;
    refused(&proxy, "b --for up", "no upstream is named `b`").await;
    let (waited, ()) = tokio::join!(run(&proxy.setup, "wait b --for up"), async {
        proxy
            .reload(&(pool(&echoes, "") + ALERT + &table_of(&proxy)))
            .await;
        proxy.wait_state("b", "down").await;
        refused(&proxy, "b --for up", "in pool `api` it is down (").await;
        echoes[1].set_health(200);
    });
    assert_eq!((waited.code, &*waited.out), (0, "b is up\n"));
    refused(&proxy, "b --for up --pool web", "the proxy has api").await;
}

#[tokio::test]
async fn drained_waits_for_requests_in_flight_also_once_the_upstream_has_left() {
    let (mut slow, other) = (RawUpstream::start(), Echo::start("b"));
    let entries =
        ["", ", drain = true"].map(|extra| format!("{{ name = 'a', address = {slow}{extra} }}"));
    let config = |a: &String| pool([a, &other.to_string()], "");
    let proxy = start(&config(&entries[0])).await;
    let (mut client, key) = (proxy.connect().await, key_preferring(&["a", "b"]));
    client
        .send(format!("GET / HTTP/1.1\r\nHost: a\r\nKey: {key}\r\n\r\n"))
        .await;
    let mut server = slow.accept().await;
    server.request().await;

    refused(&proxy, "a --for drained", "it is not draining").await;
    proxy
        .reload(&(config(&entries[1]) + &table_of(&proxy)))
        .await;
    refused(&proxy, "a --for drained", "it has 1 request in flight").await;
    refused(&proxy, "a --for drained --idle 1h", "it had a request").await;
    proxy
        .reload(&(pool([&other], "") + &table_of(&proxy)))
        .await;
    refused(&proxy, "a --for drained", "it has 1 request in flight").await;

    server.send("HTTP/1.1 204 No Content\r\n\r\n").await;
    let done = run(&proxy.setup, "wait a --for drained --json").await;
    assert_eq!((done.code, done.json()), (0, json!({"ok": true})));
    (run(&proxy.setup, "wait typo --for drained").await).failed(1, "no upstream is named");
}

#[tokio::test]
async fn drained_says_that_it_cannot_see_pins() {
    let echoes = Echo::many(["a", "b"]);
    let draining = echoes[0].to_string().replace(" }", ", drain = true }");
    let pin = "pin = { secret = 'long enough to be no weak secret' }";
    let proxy = start(&pool([draining, echoes[1].to_string()], pin)).await;
    (run(&proxy.setup, "wait a --for drained").await).failed(0, "pinned clients are not counted");
    let idle = run(&proxy.setup, "wait a --for drained --idle 1h").await;
    assert_eq!((idle.code, &*idle.err), (0, ""));
}

#[tokio::test]
async fn it_says_what_it_waits_for_while_it_waits() {
    let echo = Echo::start("a");
    let proxy = start(&pool([&echo], "")).await;
    // The timeout passes before a second report is due.
    let line = format!("wait a --for drained --timeout 25s --admin {}", proxy.admin);
    let mut wait = Command::new(env!("CARGO_BIN_EXE_ringway"))
        .args(line.split(' '))
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(wait.stderr.take().unwrap()).lines();
    let first = lines.next_line().await.unwrap().unwrap();
    assert!(first.contains("a is not drained yet: "), "{first}");
}

#[tokio::test]
async fn a_proxy_that_does_not_answer_is_waited_for_only_with_a_timeout() {
    let (setup, closed) = (Setup::new(""), Port::reserve());
    let line = format!("wait a --for up --admin {}", closed.address);
    (run(&setup, &line).await).failed(1, "error: cannot reach the admin listener");
    let limited = run(&setup, &format!("{line} --timeout 300ms")).await;
    limited.failed(1, "a is not up after 300ms: cannot reach");
}
