//! `[tracing]`. Protobuf holds text as it is, so these tests search the bytes; `tests/traces` decodes them.

use crate::support::{Echo, RawUpstream, Ringway, Setup, Signal, eventually, pool};

const PARENT: &str = "00-0123456789abcdef0123456789abcdef-00000000000000ab-0";

fn tracing(receiver: &RawUpstream, settings: &str) -> String {
    let url = format!("http://{}", receiver.to_string().trim_matches('"'));
    format!("tracing = {{ otlp = '{url}'{settings} }}\n")
}

#[tokio::test]
async fn the_upstream_joins_the_callers_trace_and_hears_the_decision() {
    let (echo, receiver) = (Echo::start("a"), RawUpstream::start());
    let proxy = Ringway::start(&(tracing(&receiver, ", sample = 0") + &pool([&echo], ""))).await;
    for (parent, is_joined, flags) in [
        (format!("{PARENT}1"), true, "-01"),
        (format!("{PARENT}0"), true, "-00"),
        ("bad".into(), false, "-00"),
    ] {
        proxy
            .get("/", &[("traceparent", &parent), ("tracestate", "a=1")])
            .await;
        let request = echo.last();
        let sent = request.header("traceparent").unwrap();
        assert!(
            sent.len() == 55 && sent.ends_with(flags) && sent != parent,
            "{sent}"
        );
        assert_eq!(sent[..36] == PARENT[..36], is_joined);
        assert_eq!(request.header("tracestate").is_some(), is_joined);
    }
    let logged = format!(" trace_id={}", &PARENT[3..35]);
    proxy.stdout.wait_for(&logged).await;
    proxy.reload(&pool([&echo], "")).await;
    proxy.get("/", &[("traceparent", "bad")]).await;
    assert_eq!(echo.last().header("traceparent"), Some("bad"));
}

#[tokio::test]
async fn the_last_spans_are_sent_at_exit_and_hold_no_key() {
    let (echo, mut receiver) = (Echo::start("the-upstream"), RawUpstream::start());
    let keys = "key = ['header:Key', 'cookie:id', 'query:id', 'path:2', 'ip', 'host', 'header:User-Agent']";
    let config = tracing(&receiver, "")
        + "routes = [{ path = '/rooms', pool = 'api' }, { path = '/old', respond = { status = 410 } }]"
        + &pool([&echo], keys);
    let setup = Setup::new(&config).env("OTEL_BSP_SCHEDULE_DELAY", "1000000");
    let proxy = setup
        .env("OTEL_EXPORTER_OTLP_HEADERS", "api-key=1")
        .start()
        .await;
    for path in ["/rooms/secret?id=secret", "/old/secret", "/unrouted/secret"] {
        let headers = "Host: secret\r\nUser-Agent: secret\r\nKey: secret\r\nCookie: id=secret";
        let mut client = proxy.connect().await;
        let request = format!("GET {path} HTTP/1.1\r\n{headers}\r\n\r\n");
        assert_ne!(client.ask(request).await.status(), 400);
    }
    proxy.signal(Signal::TERM);
    let export = receiver.accept().await.request().await;
    assert_eq!(
        (export.target(), export.header("api-key")),
        ("/v1/traces", Some("1"))
    );
    let text = export.text();
    assert!(
        ["GET /rooms", "/rooms/REDACTED", "the-upstream", "hash"]
            .iter()
            .all(|part| text.contains(part)),
        "{text}"
    );
    assert!(
        !text.contains("secret") && !text.contains("client.address"),
        "{text}"
    );
}

#[tokio::test]
async fn a_receiver_that_hangs_costs_spans_and_no_request() {
    let (echo, receiver) = (Echo::start("a"), RawUpstream::start());
    let setup = Setup::new(&(tracing(&receiver, "") + &pool([&echo], "")));
    let setup = setup
        .env("OTEL_BSP_MAX_QUEUE_SIZE", "8")
        .env("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "2");
    let proxy = setup
        .env("OTEL_EXPORTER_OTLP_TIMEOUT", "1000000")
        .start()
        .await;
    let mut client = proxy.connect().await;
    for _ in 0..50 {
        assert_eq!(client.get("/", &[]).await.status(), 200);
    }
    eventually("all but a queue and a batch to be dropped", async || {
        proxy.counted("ringway_spans_total", "dropped").await >= 90
    })
    .await;
}
