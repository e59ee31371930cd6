//! The access log: its lines, the secrets that stay out of them, and destinations that fail.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serde_json::{Value, json};

use super::metrics::expect;
use crate::support::{
    Echo, NEVER_DOWN, Rig, Ringway, Setup, Signal, eventually, key_preferring, pool,
};

const JSON: &str = "[log]\nformat = 'json'\n";
const TO_FILE: &str = "[log]\naccess = 'access.log'\n";

/// The JSON line of the request whose target contains `mark`.
pub async fn entry(proxy: &Ringway, mark: &str) -> Value {
    serde_json::from_str(&proxy.stdout.wait_for(mark).await).expect("JSON")
}

async fn wait_in_file(path: &Path, text: &str) {
    let holds = async || fs::read_to_string(path).is_ok_and(|log| log.contains(text));
    eventually(&format!("{text} in {path:?}"), holds).await;
}

/// A proxy that logs to a named pipe, and the pipe's only reader.
async fn piped(echo: &Echo) -> (Ringway, File) {
    let setup = Setup::new(&(pool([echo], "") + TO_FILE));
    let path = setup.path("access.log");
    let made = std::process::Command::new("mkfifo").arg(&path).status();
    assert!(made.expect("mkfifo").success());
    let mut options = File::options();
    let reader = options.read(true).custom_flags(libc::O_NONBLOCK).open(path);
    (setup.start().await, reader.unwrap())
}

#[tokio::test]
async fn a_line_tells_the_whole_request() {
    let mut echoes = Echo::many(["a", "b"]);
    let proxy = Ringway::start(&(pool(&echoes, "") + NEVER_DOWN + JSON)).await;
    echoes[0].stop().await;
    let key = key_preferring(&["a", "b"]);
    let mut conn = proxy.connect().await;
    conn.call("PUT", "/status/201", &[("Key", &key)], b"hello")
        .await;

    let mut line = entry(&proxy, "/status/201").await;
    let mut take = |field| line.as_object_mut().unwrap().remove(field).expect(field);
    assert!(take("head_ms").as_f64().unwrap() <= take("total_ms").as_f64().unwrap());
    assert!(humantime::parse_rfc3339(take("time").as_str().unwrap()).is_ok());
    assert_eq!(take("key_digest").as_str().unwrap().len(), 8);
    assert_eq!(
        take("request_id"),
        echoes[1].last().header("x-request-id").unwrap()
    );
    let expected = json!({
        "client": "127.0.0.1", "method": "PUT", "target": "/status/201", "protocol": "HTTP/1.1",
        "host": "example.test", "status": 201, "bytes_in": 5, "bytes_out": 5,
        "pool": "api", "upstream": "b", "attempts": 2, "key_source": "header",
    });
    assert_eq!(line, expected);
}

#[tokio::test]
async fn the_proxy_s_own_replies_and_abandoned_requests_are_logged() {
    let mut rig = Rig::with(JSON, "retries = 0").await;
    let (client, mut server) = rig.open("GET /left HTTP/1.1\r\nHost: a\r\n\r\n").await;
    server.request().await;
    client.reset();
    assert_eq!(entry(&rig.proxy, "/left").await["status"], 499);

    let (mut client, mut server) = rig.open("GET /broken HTTP/1.1\r\nHost: a\r\n\r\n").await;
    server.request().await;
    server.send("nonsense\r\n\r\n").await;
    assert_eq!(client.response().await.status(), 502);
    let line = entry(&rig.proxy, "/broken").await;
    assert!(line["status"] == 502 && line["error"].is_string(), "{line}");
}

#[tokio::test]
async fn a_secret_key_is_in_no_log_however_it_came() {
    let echo = Echo::start("a");
    let config = format!(
        "[log]\nlevel = 'trace'\n[[routes]]\npath = '/in'\npool = 'api'\n{}",
        pool([&echo], "key = ['header:Key', 'cookie:sid', 'query:sid']")
    );
    let mut proxy = Ringway::start(&config).await;
    let requests: [(&str, &[(&str, &str)]); 7] = [
        ("/in/0", &[("Key", "hunter2")]),
        ("/in/1", &[("Cookie", "a=b; sid=hunter2")]),
        ("/in/2?page=7&sid=hunter2&z=1", &[]),
        ("/in/3?sid=&sid=%68unter2&sid=hunter3", &[]),
        ("/in/4?sid=hunter3", &[("Key", "hunter2")]),
        ("http://example.test/in/5?sid=hunter2", &[]),
        ("/no-route/6?sid=hunter2", &[]),
    ];
    for (target, headers) in requests {
        proxy.get(target, headers).await;
    }
    assert_eq!(echo.seen().requests[2].target(), requests[2].0);
    let mut digests = Vec::new();
    for n in 0..6 {
        let line = proxy.stdout.wait_for(&format!("/in/{n}")).await;
        digests.push(line.split_once("key_digest=").expect("a digest").1[..8].to_owned());
    }
    assert!(
        digests.iter().all(|digest| *digest == digests[0]),
        "{digests:?}"
    );
    let masked = proxy.stdout.wait_for("/in/2").await;
    assert!(
        masked.contains("?page=7&sid=") && masked.contains("&z=1 "),
        "{masked}"
    );

    proxy.stdout.wait_for("/no-route/6").await;
    proxy.signal(Signal::TERM);
    proxy.exited().await;
    let logs = [proxy.stdout.all(), proxy.stderr.all()].concat().join("\n");
    assert!(!logs.contains("unter"), "{logs}");
}

#[tokio::test]
async fn a_request_id_is_made_or_kept_and_passed_on() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&format!("workers = 2\n{}{JSON}", pool([&echo], ""))).await;
    let mut ids = std::collections::HashSet::new();
    for n in 0..10 {
        proxy.get(&format!("/new/{n}"), &[]).await;
        let id = echo
            .last()
            .header("x-request-id")
            .expect("an id")
            .to_owned();
        assert_eq!(entry(&proxy, &format!("/new/{n}")).await["request_id"], id);
        assert!(ids.insert(id), "{ids:?}");
    }

    let trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    proxy
        .get(
            "/kept",
            &[("X-Request-Id", "mine-1"), ("traceparent", trace)],
        )
        .await;
    assert_eq!(echo.last().header("x-request-id"), Some("mine-1"));
    assert_eq!(echo.last().header("traceparent"), Some(trace));
    assert_eq!(entry(&proxy, "/kept").await["request_id"], "mine-1");
}

#[tokio::test]
async fn sighup_reopens_the_file_even_if_the_config_is_broken() {
    let echo = Echo::start("a");
    let mut proxy = Ringway::start(&(pool([&echo], "") + TO_FILE)).await;
    proxy.allow_error("reload failed");
    let (log, rotated) = (proxy.setup.path("access.log"), proxy.setup.path("access.1"));
    proxy.get("/first", &[]).await;
    wait_in_file(&log, "/first").await;
    for (target, outcome) in [("/second", "reloaded"), ("/third", "reload failed")] {
        fs::rename(&log, &rotated).unwrap();
        assert!(proxy.hang_up().await.contains(outcome));
        proxy.get(target, &[]).await;
        wait_in_file(&log, target).await;
        assert_eq!(fs::read_to_string(&rotated).unwrap().lines().count(), 1);
        proxy.setup.write("ringway.toml", "broken");
    }
}

#[tokio::test]
async fn a_reload_turns_it_on_and_shutdown_loses_no_line() {
    let echo = Echo::start("a");
    let mut proxy = Ringway::start(&(pool([&echo], "") + "[log]\naccess = 'off'")).await;
    proxy.get("/unlogged", &[]).await;
    expect(&proxy, &[("client_connections", 0)]).await;
    proxy.reload(&(pool([&echo], "") + TO_FILE)).await;
    for _ in 0..20 {
        proxy.get("/logged", &[]).await;
    }
    proxy.signal(Signal::TERM);
    assert!(proxy.exited().await.success());
    let log = fs::read_to_string(proxy.setup.path("access.log")).unwrap();
    assert_eq!(
        (log.lines().count(), log.matches("GET /logged").count()),
        (20, 20)
    );
    assert_eq!(proxy.stdout.count(), 0);
}

#[tokio::test]
async fn a_blocked_log_stalls_nothing_and_every_line_is_written_or_counted() {
    const REQUESTS: usize = 400;
    let echo = Echo::start("a");
    let (mut proxy, _unread) = piped(&echo).await;
    // Together more than the 8 MiB that may wait.
    let target = format!("/{}", "x".repeat(30_000));
    let mut conn = proxy.connect().await;
    for _ in 0..REQUESTS {
        assert_eq!(conn.get(&target, &[]).await.status(), 200);
    }
    let dropped = async || {
        proxy
            .counted("ringway_log_dropped_lines_total", "access")
            .await as usize
    };
    eventually("lines to be dropped", async || dropped().await > 0).await;

    let pipe = BufReader::new(File::open(proxy.setup.path("access.log")).unwrap());
    let (sender, lines) = std::sync::mpsc::channel();
    std::thread::spawn(move || pipe.lines().try_for_each(|line| sender.send(line)));
    let mut written = 0;
    eventually("every line to be accounted for", async || {
        for line in lines.try_iter().map(Result::unwrap) {
            assert_eq!(line.matches(&target).count(), 1);
            written += 1;
        }
        written + dropped().await == REQUESTS
    })
    .await;
    proxy.signal(Signal::TERM);
    assert!(proxy.exited().await.success());
}

#[tokio::test]
async fn a_blocked_log_does_not_hold_up_a_reload_or_the_exit() {
    let echo = Echo::start("a");
    let (mut proxy, _unread) = piped(&echo).await;
    for _ in 0..10 {
        proxy.get(&format!("/{}", "x".repeat(30_000)), &[]).await;
    }
    assert!(proxy.hang_up().await.contains("reloaded"));
    proxy.signal(Signal::TERM);
    assert!(proxy.exited().await.success());
}

#[tokio::test]
async fn a_closed_log_is_reported_once_and_its_lines_are_counted() {
    let echo = Echo::start("a");
    let (proxy, reader) = piped(&echo).await;
    drop(reader);
    for count in 1..=3 {
        assert_eq!(proxy.get("/", &[]).await.status(), 200);
        expect(&proxy, &[("log_dropped_lines_total{log=access}", count)]).await;
    }
    let complaint = "cannot write the access log";
    proxy.stderr.wait_for(complaint).await;
    assert_eq!(proxy.stderr.all().concat().matches(complaint).count(), 1);
}

#[tokio::test]
async fn a_file_that_cannot_be_opened_is_named() {
    let echo = Echo::start("a");
    let setup = Setup::new(&(pool([&echo], "") + "[log]\naccess = 'missing/access.log'"));
    let output = setup.command(&["run"]).await;
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("missing/access.log"));
}
