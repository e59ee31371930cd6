//! Fields that are added, kept and dropped on the way through.

use crate::support::{Echo, Message, Rig, Ringway, pool};

const FORGED: [(&str, &str); 12] = [
    ("X-Forwarded-For", "192.0.2.1"),
    ("X-Forwarded-For", "192.0.2.2"),
    ("X-Forwarded-Proto", "https"),
    ("X-Forwarded-Host", "outer.test"),
    ("Forwarded", "for=192.0.2.1"),
    ("X-Real-IP", "192.0.2.1"),
    ("X_Forwarded_For", "192.0.2.3"),
    ("x-forwarded_proto", "https"),
    ("X_Forwarded-Host", "other.test"),
    ("Ringway-Replica", "1"),
    ("ringway-anything", "1"),
    ("Ringway_Previous_Upstream", "b"),
];

async fn forwarded(preamble: &str, headers: &[(&str, &str)]) -> Message {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&format!("{preamble}{}", pool([&echo], ""))).await;
    assert_eq!(proxy.get("/", headers).await.status(), 200);
    echo.last()
}

#[track_caller]
fn assert_absent(message: &Message, names: &[&str]) {
    for name in names {
        assert_eq!(message.header(name), None, "{name} in {message:?}");
    }
}

#[tokio::test]
async fn an_untrusted_peers_claims_are_replaced() {
    let mut headers = vec![("Host", "Shop.test:8080"), ("X_Real_IP", "192.0.2.1")];
    headers.extend(FORGED);
    let request = forwarded("", &headers).await;
    assert_eq!(request.header("host"), Some("Shop.test:8080"));
    assert_eq!(request.header("x-forwarded-for"), Some("127.0.0.1"));
    assert_eq!(request.header("x-forwarded-proto"), Some("http"));
    assert_eq!(request.header("x-forwarded-host"), Some("Shop.test:8080"));
    assert_absent(&request, &FORGED.map(|(name, _)| name)[4..]);
    assert_absent(&request, &["x_real_ip"]);
}

#[tokio::test]
async fn a_trusted_proxys_claims_are_kept_and_extended() {
    let request = forwarded("trusted_proxies = ['127.0.0.0/8']", &FORGED).await;
    let chain = request.header("x-forwarded-for");
    assert_eq!(chain, Some("192.0.2.1, 192.0.2.2, 127.0.0.1"));
    for (name, value) in &FORGED[2..6] {
        assert_eq!(request.header(name), Some(*value));
    }
    assert_absent(&request, &FORGED.map(|(name, _)| name)[6..]);
}

#[tokio::test]
async fn any_header_that_vouches_for_a_client_is_believed_only_from_a_trusted_proxy() {
    let claims = [
        "Client-Cert",
        "Client-Cert-Chain",
        "X-Forwarded-Port",
        "X-Forwarded-Prefix",
        "X-Forwarded-Ssl",
        "X-Forwarded-Client-Cert",
        "X-Forwarded-User",
        "X-SSL-Client-Verify",
        "SSL-Client-Cert",
        "True-Client-IP",
        "CF-Connecting-IP",
        "X-Client-IP",
        "Front-End-Https",
    ];
    let aliases = claims.map(|name| name.replace('-', "_"));
    let aliases = aliases.each_ref().map(String::as_str);
    let names = claims
        .iter()
        .chain(&aliases)
        .chain(&["X-Client-Version", "my_header"]);
    let headers: Vec<_> = names.map(|&name| (name, "1")).collect();
    for (preamble, expected) in [("", None), ("trusted_proxies = ['127.0.0.1']", Some("1"))] {
        let request = forwarded(preamble, &headers).await;
        for name in claims {
            assert_eq!(request.header(name), expected, "{name}");
        }
        assert_absent(&request, &aliases);
        assert!(
            request
                .header("x-client-version")
                .and(request.header("my_header"))
                .is_some()
        );
    }
}

#[tokio::test]
async fn redirect_to_https_goes_by_the_scheme_that_the_client_used() {
    let echo = Echo::start("a");
    let listener = "[[listeners]]\naddress = '127.0.0.1:0'\nredirect_to_https = true\n";
    for (trusted, scheme, status) in [
        ("'127.0.0.1'", "https", 200),
        ("'127.0.0.1'", "http", 308),
        ("", "https", 308),
    ] {
        let config = format!(
            "trusted_proxies = [{trusted}]\n{listener}{}",
            pool([&echo], "")
        );
        let response = Ringway::start(&config)
            .await
            .get("/", &[("X-Forwarded-Proto", scheme)])
            .await;
        assert_eq!(response.status(), status, "{trusted} {scheme}");
    }
}

#[tokio::test]
async fn what_a_trusted_proxy_left_out_is_filled_in() {
    let request = forwarded("trusted_proxies = ['127.0.0.1']", &[]).await;
    assert_eq!(request.header("x-forwarded-for"), Some("127.0.0.1"));
    assert_eq!(request.header("x-forwarded-proto"), Some("http"));
    assert_eq!(request.header("x-forwarded-host"), Some("example.test"));
}

#[tokio::test]
async fn hop_by_hop_fields_stay_with_the_client() {
    let hops = [
        ("Connection", "keep-alive , X-ONE"),
        ("Connection", ",x-two"),
        ("X-One", "1"),
        ("X-Two", "2"),
        ("Keep-Alive", "timeout=5"),
        ("Proxy-Connection", "keep-alive"),
        ("TE", "gzip"),
        ("Upgrade", "websocket"),
        ("X-Three", "3"),
    ];
    let request = forwarded("", &hops).await;
    assert_absent(&request, &hops.map(|(name, _)| name)[..8]);
    assert_eq!(request.header("x-three"), Some("3"));
}

#[tokio::test]
async fn hop_by_hop_fields_stay_with_the_upstream() {
    let mut rig = Rig::start("").await;
    let reply = rig
        .relay(
            "HTTP/1.1 200 OK\r\nX-Hop: 1\r\nConnection: x-HOP, keep-alive\r\nKeep-Alive: timeout=9\r\n\
             Proxy-Connection: x\r\nUpgrade: h2\r\nX-End: 1\r\nContent-Length: 0\r\n\r\n",
        )
        .await;
    assert_absent(
        &reply,
        &[
            "x-hop",
            "connection",
            "keep-alive",
            "proxy-connection",
            "upgrade",
        ],
    );
    assert_eq!(reply.header("x-end"), Some("1"));
}

#[tokio::test]
async fn connection_cannot_remove_our_fields_or_the_framing() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let named = "X-Forwarded-For, X-Forwarded-Proto, X-Forwarded-Host, Host, Content-Length";
    let mut client = proxy.connect().await;
    let reply = client
        .call("POST", "/", &[("Connection", named)], b"body")
        .await;
    assert_eq!(reply.text(), "body");
    let request = echo.last();
    assert_eq!(request.header("x-forwarded-for"), Some("127.0.0.1"));
    assert_eq!(request.header("x-forwarded-proto"), Some("http"));
    assert_eq!(request.header("x-forwarded-host"), Some("example.test"));
    assert_eq!(request.header("host"), Some("example.test"));
}

#[tokio::test]
async fn repeated_empty_and_non_ascii_fields_survive_both_ways() {
    const FIELDS: &[u8] = b"X-Many: 1\r\nX-Odd: caf\xe9 \xff\r\nX-Many: 2, 3\r\nX-Empty:\r\n\
                            Set-Cookie: a=1\r\nSet-Cookie: b=2\r\nX_Under: 1\r\nX-Many: 1\r\n\r\n";
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig
        .open([b"GET / HTTP/1.1\r\nHost: x\r\n", FIELDS].concat())
        .await;
    let request = server.request().await;
    server
        .send([b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n", FIELDS].concat())
        .await;
    for message in [request, client.response().await] {
        assert_eq!(message.all("x-many"), ["1", "2, 3", "1"]);
        assert_eq!(message.all("set-cookie"), ["a=1", "b=2"]);
        assert_eq!(message.header("x-empty"), Some(""));
        assert_eq!(message.header("x_under"), Some("1"));
        assert!(
            message
                .headers
                .iter()
                .any(|(_, value)| value == b"caf\xe9 \xff")
        );
    }
}

#[tokio::test]
async fn no_request_field_leaks_into_the_response() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let reply = proxy
        .get("/", &[("Authorization", "Bearer x"), ("Key", "k")])
        .await;
    assert_absent(
        &reply,
        &[
            "authorization",
            "key",
            "host",
            "x-forwarded-for",
            "x-upstream",
        ],
    );
}

#[tokio::test]
async fn title_case_names_are_offered_to_old_upstreams() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "title_case_headers = true")).await;
    let mut client = proxy.connect().await;
    client
        .call("POST", "/", &[("x-api-TOKEN", "1")], b"x")
        .await;
    let names: Vec<_> = echo
        .last()
        .headers
        .into_iter()
        .map(|(name, _)| name)
        .collect();
    for name in ["Host", "X-Api-Token", "Content-Length", "X-Forwarded-For"] {
        assert!(names.iter().any(|n| n == name), "{name} in {names:?}");
    }
}

#[tokio::test]
async fn trailers_cannot_forge_our_fields() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let forged: String = FORGED
        .map(|(name, value)| format!("{name}: {value}\r\n"))
        .concat();
    let request = format!(
        "POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n{forged}X-Sum: 1\r\n\r\n"
    );
    assert_eq!(proxy.connect().await.ask(request).await.status(), 200);
    let request = echo.last();
    assert_eq!(
        (request.trailers.len(), request.trailer("x-sum")),
        (1, Some("1")),
        "{request:?}"
    );
}
