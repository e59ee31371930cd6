//! Good files, and what they mean.

use std::time::Duration;

use super::*;
use crate::config::*;
use crate::placement::{Algorithm, Member};
use crate::value::{Source, Value};

/// Settings as people write them, beside their clean form.
const SPELLINGS: &[(&str, &str)] = &[
    (r#"key = "IP""#, r#"key = ["ip"]"#),
    (
        r#"key = [" Header : SESSION-id ", "COOKIE: Sid", "Path : 2", "ip", "ip"]"#,
        r#"key = ["header:Session-ID", "cookie:Sid", "path:2", "ip"]"#,
    ),
    (r#"keyless = "Reject""#, r#"keyless = "reject""#),
    (r#"algorithm = "Envoy-Ring""#, r#"algorithm = "envoy-ring""#),
    (r#"protocol = " HTTP2""#, r#"protocol = "http2""#),
    (r#"upstreams = "HTTP://a:1/""#, r#"upstreams = ["a:1"]"#),
    (
        r#"upstreams = [" a ", "http://[::1]"]"#,
        r#"upstreams = ["a:80", "[::1]:80"]"#,
    ),
    (
        r#"upstreams = { address = "a:1" }"#,
        r#"upstreams = ["a:1"]"#,
    ),
    (
        "[[pools.api.upstreams]]\naddress = \"a:1\"",
        r#"upstreams = ["a:1"]"#,
    ),
    (
        r#"upstreams = ["unix:///run/a.sock"]"#,
        r#"upstreams = ["unix:/run/a.sock"]"#,
    ),
    (
        r#"upstreams = [{ discover = "SRV : _a._tcp.B" }]"#,
        r#"upstreams = [{ discover = "srv:_a._tcp.b" }]"#,
    ),
    (
        r#"upstreams = ["${HOST:-a}:${PORT}"]"#,
        r#"upstreams = ["a:9001"]"#,
    ),
    (
        r#"upstreams = ["${EMPTY:-a}${EMPTY}:${PORT:-1}"]"#,
        r#"upstreams = ["a:9001"]"#,
    ),
    (r#"retries = "${THREE}""#, "retries = 0x3"),
    (r#"failover = "${UNSET:-False}""#, "failover = false"),
    (
        r#"connect_timeout = "1.5 S""#,
        r#"connect_timeout = "1500ms""#,
    ),
    (
        r#"stream_timeout = "1h 30min""#,
        r#"stream_timeout = "90m""#,
    ),
    ("ramp = 0\nhandoff = \"0s\"\ntls = false", ""),
    ("load_bound = 2", r#"load_bound = "2.0""#),
    (
        r#"replication.methods = "put""#,
        r#"replication = { copies = 2, methods = ["PUT"] }"#,
    ),
    (
        r#"pin = { secret = "${PIN_SECRET}\n", same_site = "Lax" }"#,
        r#"pin.secret = ["hunter2"]"#,
    ),
    (
        r#"health = { path = "/", expect = ["2XX", 404] }"#,
        r#"health = { path = "/", expect = "200-299, 404" }"#,
    ),
    (
        "[limits]\nmax_header_size = \"8 kib\"",
        "[limits]\nmax_header_size = 8_192",
    ),
    (
        "[log]\naccess = \"OFF\"\nlevel = \"WARN\"",
        "[log]\naccess = \"off\"\nlevel = \"warn\"",
    ),
    (
        "[dns]\nservers = \"::1\"",
        "[dns]\nservers = [\"[::1]:53\"]",
    ),
    ("[admin]", "[admin]\naddress = \"localhost:9901\""),
    (
        "[[routes]]\nhost = \"*.A.test.\"\npath = \"/v1/\"",
        "[[routes]]\nhost = \"*.a.test\"\npath = \"/v1\"\npool = \"api\"",
    ),
    ("[[routes]]\npath = \"/\"", ""),
    (
        "sessions = true",
        "sessions = { idle = '1h', max = 1_000_000 }",
    ),
    ("sessions = false\nlinger = 0\n[store]", ""),
];

#[test]
fn every_spelling_means_what_the_clean_one_does() {
    for (written, clean) in SPELLINGS {
        assert_eq!(valid(pool(written)), valid(pool(clean)), "{written}");
    }
}

#[test]
fn every_way_of_saving_means_the_same() {
    let text = pool("upstreams = [{ name = \"é😀\", address = \"a:1\" }] # note");
    let crlf = text.replace('\n', "\r\n");
    let mut files = vec![text.replace('\n', "\r").into_bytes()];
    for text in [crlf.clone(), format!("\u{feff}{crlf}")] {
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        files.push(text.into_bytes());
    }
    for file in files {
        assert_eq!(valid(file), valid(&text));
    }
}

#[test]
fn defaults_are_as_promised() {
    let config = valid(pool(""));
    let seconds = Duration::from_secs;
    assert_eq!(
        (config.shutdown_delay, config.shutdown_timeout),
        (seconds(0), seconds(25))
    );
    assert_eq!(
        (config.workers, &config.admin, config.watch),
        (None, &None, false)
    );
    assert_eq!(
        config.log,
        Log {
            level: tracing::Level::INFO,
            format: LogFormat::Text,
            access: AccessLog::Stdout,
            access_format: AccessFormat::Text,
            fields: Vec::new(),
        }
    );
    assert_eq!(
        config.limits,
        Limits {
            max_connections: None,
            max_header_size: 65_536,
            max_body_size: None,
            max_peek_size: 1 << 20,
            header_timeout: seconds(10),
            idle_timeout: seconds(75)
        }
    );
    let pool = &config.pools[0];
    assert_eq!(
        pool.key,
        [
            Value::Source(Source::Header("session-id".parse().unwrap())),
            Value::Source(Source::Ip)
        ]
    );
    assert_eq!(
        pool.algorithm,
        Algorithm::Ring {
            vnodes: 160,
            probes: 16
        }
    );
    assert_eq!(
        [
            pool.connect_timeout,
            pool.response_timeout,
            pool.stream_timeout
        ],
        [2, 60, 600].map(seconds)
    );
    assert_eq!(
        (pool.keyless, pool.protocol, pool.retries, pool.failover),
        (Keyless::Balance, Protocol::Http1, 10, true)
    );
    assert_eq!(
        pool.health,
        Health {
            kind: CheckKind::Tcp,
            http: HttpCheck::default(),
            port: None,
            interval: seconds(2),
            timeout: seconds(1),
            fall: 3,
            rise: 2,
            all_down: AllDown::Try
        }
    );
}

#[test]
fn an_upstream_is_named_as_written() {
    for (written, tls, name, address) in [
        ("API-1:8080", false, "API-1:8080", "api-1:8080"),
        ("http://api-1/", false, "api-1:80", "api-1:80"),
        ("api-1", true, "api-1:443", "api-1:443"),
        ("https://api.test.", true, "api.test.:443", "api.test.:443"),
        ("[0::1]:9001", false, "[0::1]:9001", "[::1]:9001"),
        ("unix:a.sock", false, "unix:a.sock", "unix:conf/a.sock"),
        ("unix:8080", false, "unix:8080", "unix:8080"),
    ] {
        let tls = if tls { "tls.verify = false" } else { "" };
        let config = valid(pool(&format!("{tls}\nupstreams = \"{written}\"")));
        let upstream = &config.pools[0].upstreams[0];
        assert_eq!(
            (upstream.member.name(), &*upstream.address.to_string()),
            (name, address)
        );
    }
}

#[test]
fn members_carry_their_algorithms_settings() {
    let member = |algorithm: &str, keys: &str| {
        let settings = format!(
            "algorithm = \"{algorithm}\"\nupstreams = {{ name = \"a\", address = \"h:1\", {keys} }}"
        );
        valid(pool(&settings)).pools[0].upstreams[0].member.clone()
    };
    let a = || Member::new("a");
    assert_eq!(
        member("haproxy", "id = 7, weight = 3"),
        a().with_id(7).with_weight(3)
    );
    assert_eq!(
        member("slots", r#"slots = ["1-9, 10-16383", 0]"#),
        a().with_slots([1..=9, 10..=16_383, 0..=0])
    );
    assert_eq!(
        member("tokens", r#"tokens = [-9223372036854775808, "7"]"#),
        a().with_tokens([i64::MIN, 7])
    );
}

#[test]
fn routes_point_at_pools_sorted_by_name() {
    let config = valid(pool(
        "upstreams = \"b\"\n[pools.a]\nupstreams = \"a\"\n[[routes]]\npool = \"api\"\nhost = \"*.b\"\n[[routes]]\npool = \"a\"",
    ));
    let routes: Vec<_> = config
        .routes
        .iter()
        .map(|route| {
            (
                route.hosts.first().cloned(),
                &*config.pools[route.pools().next().unwrap()].name,
            )
        })
        .collect();
    assert_eq!(
        routes,
        [
            (Some(HostPattern::Wildcard(".b".into())), "api"),
            (None, "a")
        ]
    );
}

#[test]
fn a_dollar_is_expanded_once() {
    let config = valid(pool("[admin]\ntoken = \"$$-$${PORT}-$5-${DOLLARS}-$\""));
    assert_eq!(
        config.admin.unwrap().token.unwrap().expose(),
        "$-${PORT}-$5-${PORT}$$-$"
    );
}

#[test]
fn trusted_networks_are_in_the_form_that_clients_are() {
    let config = valid(format!(
        "trusted_proxies = [\"127.0.0.9/8\", \"::ffff:127.0.0.1\", \"::1\"]\n{}",
        pool("")
    ));
    assert_eq!(
        config.trusted_proxies,
        ["127.0.0.0/8", "127.0.0.1/32", "::1/128"].map(|net| net.parse().unwrap())
    );
}

#[test]
fn debug_hides_secrets() {
    let text = pool(
        "pin.secret = \"hunter2\"\n[admin]\ntoken = \"hunter2\"\n[[routes]]\nrequest_headers.set.A = \"hunter2\"",
    );
    assert!(!format!("{:?}", valid(text)).contains(HUSH));
}

#[test]
fn flags_mean_what_a_file_would() {
    let listen = ["127.0.0.1:8080".parse().unwrap()];
    let from = |upstreams: [&str; 2]| {
        let flags = Flags {
            listen: &listen,
            upstreams: &upstreams.map(String::from),
            key: &["cookie:$$\"".parse().unwrap()],
            sessions: false,
        };
        flags.config(&AcmeFlags::default())
    };
    let file =
        pool("key = 'cookie:$$$$\"'\nupstreams = [\"a:1\", \"b:80\"]").replace("api", "default");
    assert_eq!(from(["a:1", "http://b"]), Ok(valid(file)));
    assert_eq!(
        from(["a:1", "b:x"]).unwrap_err(),
        "--upstream b:x: the port must be a number up to 65535"
    );
    assert!((from(["a:1", "b:2 down"]).unwrap_err()).contains("cannot contain a space"));
    assert!(
        !from(["a:1", "http://me:hunter2@b"])
            .unwrap_err()
            .contains(HUSH)
    );
}

#[test]
fn a_running_proxy_can_be_found_through_a_broken_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, pool("retries = oops\n[admin]\naddress = \":9\"")).unwrap();
    let (admin, first) = contact(file.path()).unwrap();
    assert_eq!(
        (admin.unwrap().address.port(), first.unwrap().port()),
        (9, 8080)
    );
}

#[test]
fn a_stores_url_is_taken_apart_and_shown_without_its_password() {
    let config = valid(pool(
        "[store]\nurl = ['REDISS://me:hunter2%25@/x@[::1]/3', 'rediss://me:hunter2%25@/x@b:7/3']\nsentinel = 'main'",
    ));
    let Store::Redis(redis) = &config.store else {
        panic!("{:?}", config.store);
    };
    let shown: Vec<_> = redis.nodes.iter().map(ToString::to_string).collect();
    assert_eq!(shown, ["rediss://[::1]:6379/3", "rediss://b:7/3"]);
    let node = &redis.nodes[0];
    assert_eq!(node.username.as_deref(), Some("me"));
    assert_eq!(node.password.as_ref().unwrap().expose(), "hunter2%@/x");
    assert!(!format!("{config:?}").contains(HUSH));
}

#[test]
fn a_host_named_kubernetes_is_still_a_dns_name() {
    let config = valid(pool(
        "upstreams = [{ discover = 'kubernetes:443' }, { discover = 'kubernetes:shop/api:http', backup = true }]",
    ));
    let pool = &config.pools[0];
    assert_eq!(pool.discover[0].records.to_string(), "kubernetes:443");
    assert_eq!(
        pool.services[0].service.to_string(),
        "kubernetes:shop/api:http"
    );
    assert!(pool.services[0].backup);
}

#[test]
fn a_pin_that_browsers_take_only_when_secure_is_secure() {
    for (settings, secure) in [
        ("path = '/'", None),
        ("same_site = 'none'", Some(true)),
        ("partitioned = true", Some(true)),
        ("cookie = '__Host-a'", Some(true)),
        ("cookie = '__Secure-a'", Some(true)),
    ] {
        let config = valid(pool(&format!("pin = {{ secret = 'a', {settings} }}")));
        assert_eq!(config.pools[0].pin.as_ref().unwrap().secure, secure);
    }
}

#[test]
fn the_access_log_has_the_format_of_the_log_unless_it_has_its_own() {
    let format = |log: &str| valid(pool(&format!("[log]\n{log}"))).log.access_format;
    assert_eq!(format(""), AccessFormat::Text);
    assert_eq!(format("format = 'json'"), AccessFormat::Json);
    assert_eq!(
        format("format = 'json'\naccess_format = 'combined'"),
        AccessFormat::Combined
    );
}

#[test]
fn acme_flags_mean_what_a_file_would() {
    let flags = Flags {
        upstreams: &["a:1".into()],
        ..Flags::default()
    };
    let from = |name: &str, agree_to_terms| {
        flags.config(&AcmeFlags {
            names: &[name.into()],
            agree_to_terms,
            storage: Some("/var/acme"),
            ..AcmeFlags::default()
        })
    };
    let file = valid(
        "listeners = [{ address = ':80', redirect_to_https = true }, { address = ':443', acme = 'a.test' }]
        acme = { agree_to_terms = true, storage = '/var/acme' }
        pools.default.upstreams = 'a:1'",
    );
    assert!(file.listeners[1].tls.is_some() && file.acme.is_some());
    assert_eq!(from("A.test.", true), Ok(file));
    assert!(
        from("a.test", false)
            .unwrap_err()
            .contains("--agree-to-terms")
    );
    let wildcard = from("*.test", true).unwrap_err();
    assert!(
        wildcard.starts_with("--acme *.test: a wildcard"),
        "{wildcard}"
    );
}
