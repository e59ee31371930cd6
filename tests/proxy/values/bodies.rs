//! Values that lie in the body, and the limits on reading it.

use super::{Cases, post, tables, with_preamble};
use crate::support::{CHUNKED_POST, Echo, H2Client, Rig, Ringway, h2_send, noise, pool};

const JSON: [(&str, &str); 1] = [("Content-Type", "application/json")];

fn shown(source: &str) -> String {
    format!("request_headers.set.V = {{ from = '{source}' }}")
}

#[tokio::test]
async fn a_field_is_found_and_the_body_arrives_as_it_was() {
    let deep = format!(r#"{{"a":{}1{},"id":1}}"#, "[".repeat(200), "]".repeat(200));
    let parts = r#"{"input":[{"role":"user","content":[{"type":"input_text","text":"hi"}]}]}"#;
    let turns = r#"{"messages":[{"role":"system","content":"s"},{"content":"hi","role":"user"},
        {"role":"assistant","content":"a"},{"role":"user","content":"more"}]}"#;
    let cases: [(&str, Cases); 4] = [
        (
            "json:id",
            &[
                (r#" { "x": {"id": 1}, "id" : "a\u0062" } "#, Some("ab")),
                (r#"{"id":42}"#, Some("42")),
                (r#"{"id":null}"#, None),
                (r#"{"id":"unfinished"#, None),
                ("not JSON", None),
                (&deep, None),
            ],
        ),
        (
            "json:a.1.b",
            &[
                (r#"{"a":[{"b":1},{"b":2}]}"#, Some("2")),
                (r#"{"a":[0,{"b":2}],"a.1.b":3}"#, Some("3")),
            ],
        ),
        (
            "form:id",
            &[("xid=1&id=a+b%21&z", Some("a b!")), ("id=", None)],
        ),
        (
            "chat",
            &[
                (turns, Some("hi")),
                (parts, Some("hi")),
                (r#"{"input":"hi"}"#, Some("hi")),
                (r#"{"messages":[]}"#, None),
            ],
        ),
    ];
    for (source, bodies) in cases {
        let (proxy, echo) = with_preamble("", &[&shown(source)]).await;
        for &(body, expected) in bodies {
            assert_eq!(post(&proxy, &[], body).await.text(), body);
            assert_eq!(echo.last().header("v"), expected, "{source} of {body}");
        }
    }
}

#[tokio::test]
async fn a_field_past_the_limit_is_absent_and_nothing_is_lost() {
    let (proxy, echo) = with_preamble("limits.max_peek_size = 1000", &[&shown("json:id")]).await;
    let body = |length: usize| format!(r#"{{"pad":"{}","id":"x"}}"#, "p".repeat(length - 19));
    for (length, expected) in [(1000, Some("x")), (1002, None), (3_000_000, None)] {
        let body = body(length);
        assert!(post(&proxy, &JSON, &body).await.text() == body, "{length}");
        assert_eq!(echo.last().header("v"), expected, "{length}");
    }
    let early = [&br#"{"id":"x","file":"#[..], &noise(3_000_000)].concat();
    assert!(post(&proxy, &JSON, &early).await.body == early);
    assert_eq!(echo.last().header("v"), Some("x"));
}

#[tokio::test]
async fn a_body_is_read_only_until_its_field_is_found() {
    let mut rig = Rig::start("key = 'json:id'\nkeyless = 'reject'").await;
    let mut client = rig.proxy.connect().await;
    client.send(CHUNKED_POST).await;
    for piece in [r#"{"i"#, r#"d": "a"#, r#"b", "#] {
        client.send_chunk(piece).await;
    }
    let mut server = rig.upstream.accept().await;
    let mut request = server.head().await;
    client.send_chunk(r#""more": 1}"#).await;
    client.send("0\r\nX-Sum: 1\r\n\r\n").await;
    server.try_body(&mut request).await.unwrap();
    assert_eq!(request.text(), r#"{"id": "ab", "more": 1}"#);
    assert_eq!(request.trailer("x-sum"), Some("1"));
}

#[tokio::test]
async fn a_body_is_not_waited_for_unless_it_may_hold_the_key() {
    let mut rig = Rig::start("key = ['header:Key', 'json:id']").await;
    for header in [
        "Key: a",
        "Content-Type: image/png",
        "Content-Type: application/grpc+json",
        "Content-Encoding: gzip",
    ] {
        let head = CHUNKED_POST.replace("Host:", &format!("{header}\r\nHost:"));
        let (_client, mut server) = rig.open(head).await;
        assert_eq!(server.head().await.target(), "/", "{header}");
    }
}

#[tokio::test]
async fn a_client_that_waits_for_100_is_told_to_go_on_once() {
    let (proxy, echo) = with_preamble("", &[&shown("json:id")]).await;
    let mut client = proxy.connect().await;
    let head = "POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 8\r\n\r\n";
    client.send(head).await;
    assert_eq!(client.head().await.status(), 100);
    client.send(r#"{"id":7}"#).await;
    assert_eq!(client.head().await.status(), 200);
    assert_eq!(echo.last().header("v"), Some("7"));
}

#[tokio::test]
async fn a_body_that_stalls_breaks_or_is_too_large_is_refused_while_it_is_searched() {
    let echo = Echo::start("a");
    let limits = "limits = { max_body_size = 100, idle_timeout = '2s' }";
    let config = format!("{limits}{}", pool([&echo], "key = 'json:id'"));
    let proxy = Ringway::start(&config).await;
    let long = format!("c8\r\n{{\"pad\":\"{}\r\n0\r\n\r\n", "p".repeat(192));
    for (rest, status) in [("1\r\n{\r\n", 408), ("1\r\n{\r\nzz\r\n", 400), (&long, 413)] {
        let reply = (proxy.connect().await)
            .ask(format!("{CHUNKED_POST}{rest}"))
            .await;
        assert_eq!(reply.status(), status, "{rest}");
    }
    assert!(echo.seen().requests.is_empty());
}

#[tokio::test]
async fn a_field_can_choose_the_route_and_then_the_upstream() {
    let [small, large] = Echo::many(["small", "large"]);
    let config = tables(&[
        "when.'json:model' = 'large'\npool = 'large'",
        "pool = 'api'",
    ]) + &format!(
        "[pools.large]\nkey = 'chat'\nkeyless = 'reject'\nupstreams = [{large}]"
    ) + &pool([&small], "");
    let proxy = Ringway::start(&config).await;
    let h2 = H2Client::connect(proxy.listeners[0]).await;
    for model in ["small", "large"] {
        let body = format!(
            r#"{{"model":"{model}","pad":"{}","input":"hi"}}"#,
            "p".repeat(99_999)
        );
        let reply = post(&proxy, &JSON, &body).await;
        assert!(reply.upstream() == model && reply.text() == body);

        let (response, mut upload) = h2.open("POST", "http://a/", &[], false).await;
        assert!(h2_send(&mut upload, body.as_bytes()).await);
        upload.send_data(Default::default(), true).unwrap();
        let reply = H2Client::response(response).await.unwrap();
        assert!(reply.upstream() == model && reply.text() == body);
    }
}
