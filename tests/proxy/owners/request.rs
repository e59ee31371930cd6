//! `locate --request`.

use std::iter;

use serde_json::json;

use super::*;
use crate::support::{Echo, Ringway};

const ROUTES: &str = r#"
    { host = 'shop.test', path = '/v1', when = { method = 'POST' }, pool = 'beta', key = ['json:user'] },
    { host = 'shop.test', path = '/v1', strip_path = true, pool = 'api', key = ['cookie:s', 'jwt:sub', 'ip'] },
    { path = '/admin', when = { ip = '127.0.0.0/24' }, pool = 'web' },
    { path = '/admin', respond = { status = 403 } },
    { path = '/old', redirect = { to = 'https://new.test{uri}', status = 301 } },
    { path = '/canary', split = { api = 1, beta = 1 } },
"#;

async fn explain(setup: &Setup, request: &str, flags: &[&str]) -> Value {
    let words = [&["locate", "--json", "--request", request], flags].concat();
    run_words(setup, &words).await.lines().remove(0)
}

#[tokio::test]
async fn it_names_the_route_the_key_and_the_upstream_and_says_why() {
    let setup = Setup::new(&routed(ROUTES));
    // The claims are {"sub":"carol"}.
    let token = "Authorization: Bearer e30.eyJzdWIiOiJjYXJvbCJ9.x";
    let words = [
        "locate",
        "--request",
        "GET https://Shop.test/v1/cart?x=1",
        "-H",
        token,
    ];
    let owner = run(&setup, "locate carol --pool api --json")
        .await
        .owners()
        .remove(0);
    assert_eq!(
        run_words(&setup, &words).await.text(),
        format!(
            "Listener  127.0.0.1:0, from 127.0.0.1\n\
             Skipped   route 1: `method = \"POST\"` is not true\n\
             Route     2: the host matches shop.test, and the path is under /v1\n\
             Sent as   /cart?x=1\n\
             Pool      api\n\
             Absent    cookie:s\n\
             Key       carol, from jwt:sub\n\
             Upstream  {owner}: it owns the key while every upstream is up\n"
        )
    );

    let post = explain(&setup, "POST shop.test/v1", &["--body", r#"{"user": 42}"#]).await;
    assert_eq!(
        [&post["pool"], &post["key"], &post["source"]],
        ["beta", "42", "json:user"]
    );
    let by_address = explain(&setup, "/v1", &["-H", "Host: shop.test", "--client", "::1"]).await;
    assert_eq!([&by_address["key"], &by_address["source"]], ["::1", "ip"]);
}

#[tokio::test]
async fn it_says_when_the_proxy_answers_by_itself() {
    let setup = Setup::new(&routed(ROUTES));
    let outside = ["--client", "127.9.9.9", "-H", "X-Forwarded-For: 127.0.0.1"];
    for (request, flags, status, route) in [
        ("GET /admin", &outside[..], json!(403), json!(4)),
        ("GET /admin", &[], json!(null), json!(3)),
        ("GET /x/../admin", &[], json!(400), json!(null)),
        ("GET /nowhere HTTP/1.1", &[], json!(404), json!(null)),
        ("GET /old/a?b", &[], json!(301), json!(5)),
    ] {
        let found = explain(&setup, request, flags).await;
        assert_eq!(
            (&found["status"], &found["route"]),
            (&status, &route),
            "{found}"
        );
        if status == 301 {
            assert_eq!(found["location"], "https://new.test/old/a?b");
        }
    }
}

#[tokio::test]
async fn the_listener_is_the_one_that_fits_the_url() {
    let listeners = "[[listeners]]\naddress = '127.0.0.1:8001'\nname = 'inside'\n\
                     [[listeners]]\naddress = '127.0.0.1:80'\nredirect_to_https = true\n";
    let setup = Setup::new(&(routed("{ listener = 'inside', pool = 'api' }") + listeners));
    assert_eq!(
        explain(&setup, "http://a.test/x", &[]).await["location"],
        "https://a.test/x"
    );
    assert_eq!(
        explain(&setup, "http://a.test:8001", &[]).await["pool"],
        "api"
    );
    assert_eq!(
        explain(&setup, "http://a.test/", &["--listener", "inside"]).await["pool"],
        "api"
    );
}

#[tokio::test]
async fn a_request_that_cannot_be_read_is_refused() {
    let setup = Setup::new(&routed(ROUTES));
    for (flags, status, cause) in [
        ("GET", 2, "a method and a URL"),
        ("ftp://a.test/", 2, "a method and a URL"),
        ("/ -H secret", 2, "header 1 is not of the form"),
        ("/ --listener none", 1, "no listener is named `none`"),
        ("/ user:1", 2, "cannot be used with"),
    ] {
        (run(&setup, &format!("locate --request {flags}")).await).fails(status, cause);
    }
}

#[tokio::test]
async fn the_proxy_does_what_it_says() {
    let echoes = Echo::many(["a", "b", "c", "d", "e", "f"]);
    let pools = iter::zip(["api", "beta", "web"], echoes.chunks(2))
        .map(|(name, echoes)| pool(echoes, "").replace("pools.api", &format!("pools.{name}")));
    let proxy = Ringway::start(&format!(
        "routes = [{ROUTES}]\n{}",
        String::from_iter(pools)
    ))
    .await;
    let requests = [
        "GET /v1/cart?x",
        "POST /v1",
        "GET /admin",
        "GET /x/../admin",
        "GET /old/a?b",
        "GET /canary",
        "GET /nowhere",
    ];
    for (n, request) in requests.iter().cycle().take(35).enumerate() {
        let (method, target) = request.split_once(' ').unwrap();
        let (key, cookie) = (n.to_string(), format!("s={n}"));
        let body = json!({"user": n}).to_string();
        let headers = [
            ("Host", "shop.test"),
            ("Content-Type", "application/json"),
            ("Key", &key),
            ("Cookie", &cookie),
        ];
        let mut flags = vec![format!("--body={body}")];
        flags.extend(headers.map(|(name, value)| format!("--header={name}: {value}")));
        let flags = Vec::from_iter(flags.iter().map(String::as_str));
        let said = explain(&proxy.setup, request, &flags).await;
        let mut conn = proxy.connect().await;
        let reply = conn.call(method, target, &headers, body.as_bytes()).await;

        assert_eq!(
            said["status"].as_u64().unwrap_or(200),
            u64::from(reply.status())
        );
        assert_eq!(said["location"].as_str(), reply.header("Location"));
        assert_eq!(said["upstreams"][0].as_str(), reply.header("Served-By"));
        if let Some(echo) = echoes.iter().find(|echo| said["upstreams"][0] == echo.name) {
            assert_eq!(said["target"], echo.last().target());
        }
    }
}
