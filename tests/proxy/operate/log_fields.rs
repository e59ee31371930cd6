//! `log.fields` and the combined format. `tests/monitoring` has GoAccess read the latter.

use serde_json::Value;

use super::access_log::entry;
use crate::support::{Echo, Ringway, pool};

/// Its claims are {"sub":"carol"}.
const TOKEN: &str = "e30.eyJzdWIiOiJjYXJvbCJ9.SECRET";

async fn start(echo: &Echo, settings: &str, log: &str) -> Ringway {
    Ringway::start(&format!("{}[log]\n{log}\n", pool([echo], settings))).await
}

#[tokio::test]
async fn a_field_is_any_value_and_an_absent_one_is_left_out() {
    let echo = Echo::start("a");
    let log = "access_format = 'json'\n[log.fields]\nagent = 'header:User-Agent'\n\
               user = 'jwt:sub'\nmodel = 'json:model'\nnote = 'json:note'\nnone = 'cookie:none'\n\
               where = { template = '{scheme}://{host}' }";
    let proxy = start(&echo, "", log).await;
    let headers = [
        ("User-Agent", "a \"b\""),
        ("Authorization", &format!("Bearer {TOKEN}")),
        ("Content-Type", "application/json"),
    ];
    let body = format!(r#"{{"note": "{}", "model": "m\n1"}}"#, "n".repeat(90_000));
    let mut conn = proxy.connect().await;
    conn.call("POST", "/chat", &headers, body.as_bytes()).await;
    assert!(echo.last().body == body.as_bytes());

    let line = entry(&proxy, "/chat").await;
    assert_eq!(
        ["agent", "user", "model", "where"].map(|name| &line[name]),
        ["a \"b\"", "carol", "m\n1", "http://example.test"]
    );
    assert_eq!(line["note"], "n".repeat(4096));
    assert_eq!(
        (line.get("none"), &line["bytes_in"]),
        (None, &Value::from(body.len()))
    );
}

#[tokio::test]
async fn no_field_and_no_referer_shows_a_key() {
    let echo = Echo::start("a");
    let settings = "key = ['cookie:s', 'query:sid', 'path:2', 'header:Key']\nsessions = true";
    let fields = "a = 'cookie:s', b = 'header:Cookie', c = 'header:Authorization', d = 'uri', \
                  e = 'header:Referer', f = 'path:2', g = { template = '<{header:Key}>' }";
    let headers = [
        ("Cookie", "s=SECRET"),
        ("Key", "SECRET"),
        ("Authorization", &format!("Bearer {TOKEN}")),
        ("Referer", "https://a.test/from/SECRET?sid=SECRET&page=2"),
    ];
    for format in ["text", "json", "combined"] {
        let log = format!("access_format = '{format}'\nfields = {{ {fields} }}");
        let proxy = start(&echo, settings, &log).await;
        proxy.get("/files/SECRET?sid=SECRET", &headers).await;
        let line = proxy.stdout.wait_for("/files/").await;
        assert!(!line.contains("SECRET"), "{line}");
        assert!(
            line.contains("https://a.test/from/***?sid=***&page=2"),
            "{line}"
        );
        if format == "json" {
            let line: Value = serde_json::from_str(&line).unwrap();
            assert_eq!(line["a"], line["key_digest"]);
        }
    }
}

#[tokio::test]
async fn a_field_that_takes_part_of_a_url_shows_no_key() {
    let echo = Echo::start("a");
    let settings =
        "key = ['query:sid', { from = 'path', match = '^/files/(.+)' }]\nsessions = true";
    let log = "access_format = 'json'\n[log.fields]\n\
               args = { from = 'uri', match = '[?](.*)' }\n\
               earlier = { from = 'header:Referer', match = '[?](.*)' }\n\
               file = 'path:2'\npage = 'query:page'\nline = { template = '{host}/x{path}' }";
    let proxy = start(&echo, settings, log).await;
    let referer = [("Referer", "https://a.test/?sid=SECRET")];
    proxy.get("/files/SECRET?sid=SECRET&page=2", &referer).await;
    let line: Value = serde_json::from_str(&proxy.stdout.wait_for("/files/").await).unwrap();
    assert_eq!(
        ["args", "earlier", "file", "page", "line"].map(|name| &line[name]),
        [
            "sid=***&page=2",
            "sid=***",
            "***",
            "2",
            "example.test/x/files/***"
        ]
    );
}

#[tokio::test]
async fn the_combined_format_is_nginx_s() {
    let echo = Echo::start("a");
    let proxy = start(&echo, "", "access_format = 'combined'").await;
    let headers = [("Referer", "http://a.test"), ("User-Agent", "curl/8")];
    let mut conn = proxy.connect().await;
    conn.call("PUT", "/status/201", &headers, b"hello").await;
    let line = proxy.stdout.wait_for("PUT").await;
    assert!(line.starts_with("127.0.0.1 - - ["), "{line}");
    let end = r#" +0000] "PUT /status/201 HTTP/1.1" 201 5 "http://a.test" "curl/8""#;
    assert!(line.ends_with(end), "{line}");
}

#[tokio::test]
async fn with_the_log_off_a_request_has_an_id_if_a_value_asks_for_one() {
    let echo = Echo::start("a");
    let route = "[[routes]]\npool = 'api'\nresponse_headers.set.Id = { from = 'request_id' }";
    let proxy = start(&echo, "", &format!("access = 'off'\n{route}")).await;
    let reply = proxy.get("/", &[]).await;
    assert_eq!(reply.header("Id").map(str::len), Some(32));
    assert_eq!(reply.header("Id"), echo.last().header("X-Request-Id"));
}
