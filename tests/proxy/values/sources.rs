//! What each source and table gives, seen in a header that the upstream gets.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::{Cases, tables, with_preamble};
use crate::support::{Authority, Echo, H2Client, Ringway, TlsClient, pool};

/// A route that sets `V0`, `V1` and so on.
fn route(cases: Cases) -> String {
    let line = |(n, (value, _)): (usize, &(&str, _))| match value.starts_with('{') {
        true => format!("request_headers.set.V{n} = {value}\n"),
        false => format!("request_headers.set.V{n} = {{ from = '{value}' }}\n"),
    };
    cases.iter().enumerate().map(line).collect()
}

#[track_caller]
fn assert_given(echo: &Echo, cases: Cases) {
    let request = echo.last();
    for (n, (value, expected)) in cases.iter().enumerate() {
        assert_eq!(request.header(&format!("V{n}")), *expected, "{value}");
    }
}

fn token(claims: &str) -> String {
    format!("e30.{}.c2ln", URL_SAFE_NO_PAD.encode(claims))
}

#[tokio::test]
async fn each_source_gives_its_bytes_in_every_http_version() {
    let cases: Cases = &[
        ("header:x-user", Some("ann, bob")),
        ("header:X-None", None),
        ("cookie:SID", Some("abc.node1")),
        ("cookie:sid", None),
        ("query:q", Some("a b/c")),
        ("query:empty", None),
        ("path", Some("/shop/a b")),
        ("path:2", Some("a b")),
        ("path:3", None),
        ("uri", Some("/shop/a%20b?empty=&q=a+b%2Fc")),
        ("host", Some("shop.test")),
        ("method", Some("GET")),
        ("scheme", Some("http")),
        ("ip", Some("127.0.0.1")),
        ("network:24,64", Some("127.0.0.0/24")),
        ("request_id", Some("id-1")),
        ("jwt:sub", Some("ann")),
        ("jwt:org.teams.1", Some("42")),
        ("jwt:https://a.test/x", Some("whole")),
        ("jwt:org", None),
        ("json:id", None),
        ("form:id", None),
        ("chat", None),
        ("cert:subject", None),
        ("{ from = 'cookie:SID', match = '^([^.]+)' }", Some("abc")),
        (r"{ from = 'cookie:SID', match = 'node\d' }", Some("node1")),
        ("{ from = 'cookie:SID', match = '^x' }", None),
        ("{ from = 'cookie:token', jwt = 'sub' }", Some("ann")),
        ("{ from = 'cookie:SID', jwt = 'sub' }", None),
        (
            "{ template = '{{{host}}}/{path:1}' }",
            Some("{shop.test}/shop"),
        ),
        ("{ template = '{host}/{header:X-None}' }", None),
    ];
    let (proxy, echo) = with_preamble("", &[&route(cases)]).await;
    let token = token(r#"{"sub":"ann","org":{"teams":[7,42]},"https://a.test/x":"whole"}"#);
    let (bearer, cookies) = (
        format!("Bearer {token}"),
        format!("SID=abc.node1; token={token}"),
    );
    let headers = [
        ("x-user", "ann, bob"),
        ("cookie", &cookies),
        ("authorization", &bearer),
        ("x-request-id", "id-1"),
    ];
    let url = "http://Shop.test:81/shop/a%20b?empty=&q=a+b%2Fc";
    proxy.get(url, &headers).await;
    assert_given(&echo, cases);
    let h2 = H2Client::connect(proxy.listeners[0]).await;
    h2.get(url, &headers).await;
    assert_eq!(echo.seen().requests.len(), 2);
    assert_given(&echo, cases);
}

#[tokio::test]
async fn only_a_trusted_proxy_speaks_for_the_client() {
    let told = [
        ("X-Forwarded-For", "2001:db8:1:2:3::4"),
        ("X-Forwarded-Proto", "https"),
        ("X-Forwarded-Port", "8443"),
    ];
    let believed: Cases = &[
        ("ip", Some("2001:db8:1:2:3::4")),
        ("network:24,64", Some("2001:db8:1:2::/64")),
        ("scheme", Some("https")),
        ("port", Some("8443")),
    ];
    let (proxy, echo) = with_preamble("trusted_proxies = '127.0.0.1'", &[&route(believed)]).await;
    proxy.get("/", &told).await;
    assert_given(&echo, believed);

    let (proxy, echo) = with_preamble("", &[&route(believed)]).await;
    proxy.get("/", &told).await;
    let port = proxy.listeners[0].port().to_string();
    let own = ["127.0.0.1", "127.0.0.0/24", "http", &port];
    assert_given(&echo, &own.map(|text| (text, Some(text))));
}

#[tokio::test]
async fn a_request_has_an_id_with_the_access_log_off() {
    let route = "request_headers.set.V = { from = 'request_id' }
        response_headers.set.V = { from = 'request_id' }";
    let (proxy, echo) = with_preamble("log.access = 'off'", &[route]).await;
    let reply = proxy.get("/", &[]).await;
    assert_eq!(reply.header("v").map(str::len), Some(32));
    assert_eq!(echo.last().header("v"), reply.header("v"));
}

#[tokio::test]
async fn a_verified_certificate_gives_its_names() {
    let (echo, ca) = (Echo::start("a"), Authority::generate());
    let identity = ca.issue(&["ann.example.test", "other.example.test"]);
    let fingerprint = digest(&SHA256, identity.cert.der());
    let fingerprint: String = (fingerprint.as_ref().iter())
        .map(|byte| format!("{byte:02x}"))
        .collect();
    let cases: Cases = &[
        ("cert:subject", Some("CN=rcgen self signed cert")),
        ("cert:san", Some("ann.example.test")),
        ("cert:sha256", Some(&fingerprint)),
        ("scheme", Some("https")),
    ];
    let config = tables(&[&route(cases)]) + &pool([&echo], "");
    let setup = crate::tls::setup(&ca, "client_ca = 'ca.pem'", &config);
    let proxy = setup.start().await;
    let client = TlsClient::new(&ca, &[], Some(&identity));
    let mut conn = client.secure(proxy.connect().await, "example.test").await;
    conn.get("/", &[]).await;
    assert_given(&echo, cases);
}

#[tokio::test]
async fn one_user_has_one_upstream_whichever_value_names_them() {
    let upstreams = Echo::many(["a", "b", "c", "d"]);
    let key = "key = ['header:Key', 'jwt:sub', { from = 'cookie:SID', match = '^[^.]+' }, \
               'json:user', 'form:user', { template = 'u{query:n}' }]";
    let proxy = Ringway::start(&pool(&upstreams, key)).await;
    let mut conn = proxy.connect().await;
    let mut used = std::collections::HashSet::new();
    for n in 0..20 {
        let user = format!("u{n}");
        let own = conn.get("/", &[("Key", &user)]).await;
        let bearer = format!("Bearer {}", token(&format!(r#"{{"sub":"{user}"}}"#)));
        let (json, form) = (format!(r#"{{"user":"{user}"}}"#), format!("user={user}"));
        for reply in [
            conn.get("/", &[("Authorization", &bearer)]).await,
            conn.get("/", &[("Cookie", &format!("SID={user}.x"))]).await,
            conn.call("POST", "/", &[], json.as_bytes()).await,
            conn.call("POST", "/", &[], form.as_bytes()).await,
            (conn.get(&format!("/?n={n}"), &[("Authorization", "Bearer a.b.c")])).await,
        ] {
            assert_eq!(reply.upstream(), own.upstream(), "{user}");
        }
        used.insert(own.upstream().to_owned());
    }
    assert_eq!(used.len(), 4);
}
