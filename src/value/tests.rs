use std::path::Path;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::{HeaderMap, HeaderName, Uri};

use super::*;
use crate::config::{self, Pool};
use crate::placement::Algorithm;

fn pool(settings: &str) -> Pool {
    let text = format!("listeners.address = ':1'\n[pools.a]\nupstreams = 'a:1'\n{settings}");
    let config = config::parse(&text, Path::new("a.toml"), &|_| None);
    Pool::clone(&config.unwrap_or_else(|errors| panic!("{errors}")).pools[0])
}

fn value(toml: &str) -> Value {
    pool(&format!("key = {toml}")).key.remove(0)
}

fn headers(lines: &str) -> HeaderMap {
    let header = |line: &str| {
        let (name, value) = line.split_once(':').unwrap();
        (
            name.parse::<HeaderName>().unwrap(),
            value.trim().parse().unwrap(),
        )
    };
    lines.lines().map(header).collect()
}

fn text(bytes: impl AsRef<[u8]>) -> String {
    String::from_utf8_lossy(bytes.as_ref()).into_owned()
}

fn token(claims: &str) -> String {
    format!("e30.{}.c2ln", URL_SAFE_NO_PAD.encode(claims))
}

fn read_with(toml: &str, lines: &str, edit: impl Fn(Request<'_>) -> Request<'_>) -> Option<String> {
    let (uri, headers) = (Uri::from_static("/a/b%20c?q=1+2"), headers(lines));
    let request = edit(Request::new(
        &uri,
        b"A.test:81",
        &headers,
        [203, 0, 113, 9].into(),
    ));
    value(toml)
        .read(&request, Algorithm::default())
        .unwrap()
        .map(text)
}

fn read(toml: &str, lines: &str) -> Option<String> {
    read_with(toml, lines, |request| request)
}

/// The value, and how many bytes it took to know it, when the body comes a byte at a time.
fn peek(toml: &str, body: &str, limit: usize) -> (Option<String>, usize) {
    let (uri, headers) = (Uri::from_static("/"), HeaderMap::new());
    let request = Request::new(&uri, b"a", &headers, [127, 0, 0, 1].into());
    let (value, mut peek, mut bytes) = (value(toml), Peek::new(limit), body.bytes());
    let read = |peek: &Peek| {
        let request = Request {
            body: Some(peek),
            ..request
        };
        value
            .read(&request, Algorithm::default())
            .map(|found| found.map(text))
    };
    while let Err(need) = read(&peek) {
        while !peek.search(&need) {
            match bytes.next() {
                Some(byte) => peek.push(&[byte]),
                None => peek.end(),
            }
        }
    }
    assert_eq!(
        read(&peek),
        read(&Peek::whole(body.as_bytes(), limit)),
        "{body}"
    );
    (read(&peek).unwrap(), peek.bytes().len())
}

fn in_body(toml: &str, body: &str) -> Option<String> {
    peek(toml, body, 1 << 20).0
}

#[test]
fn sources_and_tables_give_their_bytes() {
    for (toml, expected) in [
        ("'ip'", Some("203.0.113.9")),
        ("'network:24,64'", Some("203.0.113.0/24")),
        ("'method'", Some("GET")),
        ("'request_id'", None),
        ("'cert:subject'", None),
        ("{ from = 'cookie:SID', match = '^([^.]+)' }", Some("abc")),
        ("{ from = 'cookie:SID', match = 'node\\d' }", Some("node1")),
        ("{ from = 'cookie:SID', match = '(x)?abc' }", None),
        ("{ from = 'cookie:SID', match = 'x*' }", None),
        ("{ from = 'path:2', match = ' (.)' }", Some("c")),
        (
            "{ template = '{host}/{header:X-Tenant}' }",
            Some("a.test/t1"),
        ),
        ("{ template = '{{{query:q}}}' }", Some("{1 2}")),
        ("{ template = '{host}/{header:X-None}' }", None),
        (
            "{ template = '{method} {path}', match = 'T (/a)' }",
            Some("/a"),
        ),
    ] {
        let found = read(toml, "cookie: SID=abc.node1\nx-tenant: t1");
        assert_eq!(found.as_deref(), expected, "{toml}");
        assert_eq!(
            value(
                &value(toml)
                    .to_string()
                    .parse::<Source>()
                    .map_or_else(|_| value(toml).to_string(), |source| format!("'{source}'"))
            ),
            value(toml)
        );
    }
    let v6 = read_with("'network:24,56'", "", |request| Request {
        client: "2001:db8:1:2ff::9".parse().unwrap(),
        ..request
    });
    assert_eq!(v6.unwrap(), "2001:db8:1:200::/56");
}

#[test]
fn only_a_trusted_proxy_speaks_for_the_scheme_and_port() {
    let both = "{ template = '{scheme} {port}' }";
    for (lines, expected) in [
        ("", "http 8080"),
        ("x-forwarded-proto: HTTPS, http", "https 443"),
        (
            "x-forwarded-proto: https\nx-forwarded-port: 8443",
            "https 8443",
        ),
        (
            "x-forwarded-proto: ftp\nx-forwarded-port: 99999",
            "http 8080",
        ),
    ] {
        let from = |is_trusted| {
            read_with(both, lines, |request| Request {
                is_trusted,
                local_port: 8080,
                ..request
            })
        };
        assert_eq!(from(true).unwrap(), expected);
        assert_eq!(from(false).unwrap(), "http 8080");
    }
}

#[test]
fn a_claim_is_read_from_a_token_carried_anywhere() {
    let good =
        token(r#"{"org":{"id":7},"sub":"ann","aud":["x","y"],"https://a.test/c":{"k":"v"}}"#);
    for (claim, expected) in [
        ("sub", Some("ann")),
        ("org.id", Some("7")),
        ("aud.1", Some("y")),
        ("https://a.test/c.k", Some("v")),
        ("aud", None),
        ("iss", None),
    ] {
        let found = read(
            &format!("'jwt:{claim}'"),
            &format!("authorization: bearer  {good}"),
        );
        assert_eq!(found.as_deref(), expected, "{claim}");
    }
    let lines = format!("cookie: t={good}\nx-auth: v1.0 {good}");
    assert_eq!(
        read("{ from = 'cookie:t', jwt = 'sub' }", &lines).unwrap(),
        "ann"
    );
    let cut_out = "{ from = 'header:x-auth', match = ' (.*)', jwt = 'sub' }";
    assert_eq!(read(cut_out, &lines).unwrap(), "ann");
    for bad in [
        format!("Basic {good}"),
        format!("Bearer {good}.x.y"),
        format!("Bearer {}", token(r#"{"sub":"ann""#)),
        "Bearer a.!.c".into(),
    ] {
        assert_eq!(
            read("'jwt:sub'", &format!("authorization: {bad}")),
            None,
            "{bad}"
        );
    }
}

#[test]
fn a_json_field_is_found_however_it_is_written() {
    for (path, body, expected) in [
        ("id", r#"{"id":"42"}"#, Some("42")),
        ("id", "\u{feff} { \"id\" : 42 }", Some("42")),
        ("id", r#"{"id":1.50e3}"#, Some("1.50e3")),
        ("id", r#"{"\u0069d":"a\n\"\ud83d\ude00"}"#, Some("a\n\"😀")),
        (
            "id",
            r#"{"x":{"id":1},"y":"\"id\":2\\","id":true}"#,
            Some("true"),
        ),
        ("a.1.b", r#"{"a":[{"b":1},{"b":2}]}"#, Some("2")),
        ("1", r#"[[1,2],3]"#, Some("3")),
        ("a.b", r#"{"a":{"b":1},"a.b":2}"#, Some("2")),
        ("a.b", r#"{"a.b":2,"a":{"b":1}}"#, Some("2")),
        ("id", r#"{"id":null}"#, None),
        ("id", r#"{"id":""}"#, None),
        ("id", r#"{"id":{"id":1}}"#, None),
        ("id", r#"{"id":4x}"#, None),
        ("id", r#"{"id":42"#, None),
        ("id", r#"{"a" 1,"id":1}"#, None),
        ("id", r#"{"id":"\ud83d"}"#, None),
        ("id", "id=1", None),
        ("id", "", None),
    ] {
        assert_eq!(
            in_body(&format!("'json:{path}'"), body).as_deref(),
            expected,
            "{body}"
        );
    }
}

#[test]
fn every_turn_of_a_conversation_has_one_key() {
    for body in [
        r#"{"messages":[{"role":"user","content":"hi there"}]}"#,
        r#"{"tools":[{"role":"user"}],"messages":[{"content":"be brief","role":"system"},
            {"content":"hi\u0020there","role":"user"},{"role":"user","content":"more"}]}"#,
        r#"{"messages":[{"role":"user","content":[{"type":"text","text":"hi "},
            {"type":"image_url","image_url":{"text":"x"}},{"text":"there"}]}]}"#,
        r#"{"input":[{"type":"reasoning"},{"role":"user","content":[{"type":"input_text","text":"hi there"}]}]}"#,
        r#"{"model":"m","input":"hi there"}"#,
    ] {
        assert_eq!(
            in_body("'chat'", body).as_deref(),
            Some("hi there"),
            "{body}"
        );
    }
    for body in [
        r#"{"messages":[{"role":"system","content":"a"}]}"#,
        r#"{"messages":[{"role":"user","content":[]},{"role":"user","content":"a"}]}"#,
        r#"{"input":["a","b"]}"#,
        r#"{"x":{"messages":[{"role":"user","content":"a"}]}}"#,
    ] {
        assert_eq!(in_body("'chat'", body), None, "{body}");
    }
}

#[test]
fn a_body_is_read_only_until_the_field_and_never_past_the_limit() {
    let found = |text: &str, bytes| (Some(text.to_owned()), bytes);
    assert_eq!(peek("'json:a'", r#"{"a":"b","c":1}"#, 99), found("b", 8));
    assert_eq!(
        peek("'form:a b'", "x=&a+b=&a%20b=1+%32&c", 99),
        found("1 2", 20)
    );
    assert_eq!(peek("'json:a'", "<xml>", 99), (None, 1));
    assert_eq!(peek("'form:a'", "a=12", 4), found("12", 4));
    assert_eq!(peek("'form:a'", "a=123456", 4), (None, 5));
    assert_eq!(
        peek("'json:a.b'", r#"{"a":{"b":1},"c":"long"}"#, 16),
        found("1", 17)
    );
    assert_eq!(peek("'json:a'", &"[".repeat(1000), 9999), (None, 129));
    let joined = "{ template = '{json:b}-{json:a}' }";
    assert_eq!(peek(joined, r#"{"a":1,"b":2,"c":3}"#, 99), found("2-1", 13));
}

#[test]
fn a_body_of_another_type_is_not_waited_for() {
    for (toml, lines) in [
        ("'json:a'", "content-type: application/grpc+json"),
        ("'json:a'", "content-type: image/png"),
        (
            "'chat'",
            "content-type: application/json\ncontent-encoding: gzip",
        ),
        (
            "'form:a'",
            "content-type: multipart/form-data; boundary=json",
        ),
        ("{ template = '{header:a}{json:a}' }", ""),
    ] {
        assert_eq!(read(toml, lines), None, "{lines}");
    }
}

#[test]
fn an_issued_key_is_the_one_that_comes_back() {
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
    let issued = |toml: &str, algorithm, lines: &str| -> Vec<String> {
        value(toml)
            .issued(algorithm, &headers(lines), now)
            .map(text)
            .collect()
    };
    let ring = Algorithm::default();
    for (line, expected) in [
        ("s = a ; Path=/", &["a"][..]),
        ("s=a; Expires=Thu, 01 Jan 2099 00:00:00 GMT", &["a"]),
        (
            "s=a; Expires=Thu, 01 Jan 1970 00:00:00 GMT; Max-Age=60",
            &["a"],
        ),
        ("s=deleted; expires=Thu, 01-Jan-1970 00:00:01 GMT", &[]),
        ("s=a; max-age=0", &[]),
        (
            "s=a; Max-Age=-1; Expires=Thu, 01 Jan 2099 00:00:00 GMT",
            &[],
        ),
        ("s=; Path=/", &[]),
        ("S=a; s=b", &[]),
    ] {
        assert_eq!(
            issued("'cookie:s'", ring, &format!("set-cookie: {line}")),
            expected,
            "{line}"
        );
    }
    let quoted = "set-cookie: s=\"a.n1\"";
    assert_eq!(issued("'cookie:s'", ring, quoted), ["\"a.n1\""]);
    let cut = "{ from = 'cookie:s', match = '^[^.]+' }";
    assert_eq!(issued(cut, Algorithm::Maglev, quoted), ["a"]);
    assert_eq!(issued("'header:Id'", ring, "id: 7"), ["7"]);
    assert!(issued("'query:id'", ring, "id: 7").is_empty());
}

/// The id, and how many bytes of the stream it took to be sure of it.
fn learn(toml: &str, body: &str) -> (Scan, Option<usize>) {
    let pool = pool(&format!("sessions.learn = {toml}"));
    let mut scanner = pool.sessions.unwrap().learn[0].scanner().unwrap();
    for length in 0..=body.len() {
        match scanner.scan(&body.as_bytes()[..length], false) {
            Scan::More => {}
            scan => return (scan, Some(length)),
        }
    }
    (scanner.scan(body.as_bytes(), true), None)
}

#[test]
fn an_id_in_a_body_is_known_as_soon_as_it_cannot_grow() {
    for (pattern, body, id, known_at) in [
        (
            r#"^0\{"sid":"([^"]+)""#,
            r#"0{"sid":"ab","x":1}"#,
            "ab",
            Some(12),
        ),
        (r"id=(\w+)", "id=abc\r\n", "abc", Some(7)),
        (r"id=(\w+)", "id=abc", "abc", None),
        (r"id=(\w+(?:-\w+)*)", "id=a-b c", "a-b", Some(7)),
        (r"id=(\w{2})", "id=abc", "ab", Some(5)),
        (r"id=(\w{2})\b", "id=abc id=de ", "de", Some(13)),
        (r"data: (.*)", "data: a\nb", "a", Some(8)),
        (r"(\d)$", "1 2", "2", None),
    ] {
        let toml = format!("{{ from = 'body', match = '{pattern}' }}");
        assert_eq!(
            learn(&toml, body),
            (Scan::Found(id.into()), known_at),
            "{pattern}"
        );
    }
    assert_eq!(learn("'body'", "abc\n"), (Scan::Found("abc".into()), None));
    assert_eq!(
        learn("'json:a.b'", r#"{"a":{"b":"c"}}"#),
        (Scan::Found("c".into()), Some(13))
    );
    assert_eq!(learn("'json:a'", "<p>"), (Scan::Absent, Some(1)));
    assert_eq!(learn("'json:a'", r#"{"a":"#), (Scan::Absent, None));
}

#[test]
fn a_certificates_fields_are_written_as_other_tools_write_them() {
    use certificate::Field;
    use rcgen::{CertificateParams, DistinguishedName, DnType, KeyPair, PublicKeyData, SanType};

    let key = KeyPair::generate().unwrap();
    let der = |names: Vec<SanType>| {
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        let name = &mut params.distinguished_name;
        name.push(DnType::CountryName, "DE");
        name.push(DnType::OrganizationName, "A, B + \"C\"");
        name.push(DnType::CustomDnType(vec![1, 3, 6, 1, 4, 1, 1466, 0]), "Hi");
        name.push(DnType::CommonName, "#José\n ");
        params.subject_alt_names = names;
        params.self_signed(&key).unwrap().der().to_vec()
    };
    let plain = der(Vec::new());
    assert_eq!(
        Field::Subject.read(&plain).unwrap(),
        r#"CN=\#José\0A\ ,1.3.6.1.4.1.1466.0=#0c024869,O=A\, B \+ \"C\",C=DE"#
    );
    assert_eq!(Field::San.read(&plain), None);
    assert_eq!(
        certificate::public_key(&plain).unwrap(),
        key.subject_public_key_info()
    );
    let dns = SanType::DnsName("a.test".try_into().unwrap());
    for (first, expected) in [
        (
            SanType::URI("spiffe://a/b".try_into().unwrap()),
            "spiffe://a/b",
        ),
        (SanType::IpAddress("::1".parse().unwrap()), "::1"),
        (dns.clone(), "a.test"),
    ] {
        assert_eq!(
            Field::San.read(&der(vec![first, dns.clone()])).unwrap(),
            expected
        );
    }
    assert!(
        Field::Sha256
            .read(b"abc")
            .unwrap()
            .starts_with("ba7816bf8f01cfea")
    );
}

#[test]
fn a_mask_hides_just_what_a_key_is_made_of() {
    for (toml, target, shown) in [
        ("'path:2'", "//files/abc/x?y", "//files/***/x?y"),
        ("'path:2'", "/files", "/files"),
        ("'path'", "/files/abc?y", "/***?y"),
        ("'uri'", "/files/abc?y", "/***"),
        ("{ template = '{host}{path:1}' }", "/abc/x", "/***/x"),
        (
            "{ from = 'path', match = '/up/([^/]+)' }",
            "/%75p/a%20bé/x",
            "/%75p/***/x",
        ),
        (
            "{ from = 'uri', match = ';s=(\\w+)' }",
            "/a;s=abc?y",
            "/a;s=***?y",
        ),
    ] {
        let mut mask = PathMask::default();
        mask.add(&value(toml));
        assert_eq!(mask.apply(target), shown, "{toml}");
    }
    let mut mask = QueryMask::default();
    mask.add(&value("{ template = '{query:a}{query:b}' }"));
    mask.add(&value("{ from = 'query:t', jwt = 'sub' }"));
    assert_eq!(mask.apply("/?a=1&b=2&c=3&t=4"), "/?a=***&b=***&c=3&t=***");
}
