//! What is read from a request: cookies, forwarded addresses, the target, and pins.

use std::net::IpAddr;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use http::header::COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};

use crate::config;
use crate::placement::{Algorithm, Member};
use crate::routing::key::{self, RequestKey};
use crate::routing::pin::{CookieName, Pins};
use crate::routing::{Snapshot, client};
use crate::value::{Request, cookie, path, query};

const CONFIG: &str = "
trusted_proxies = ['127.0.0.0/8', '::1']
listeners = [{ address = '127.0.0.1:0' }]
routes = [
  {}, { path = '/open' }, { path = '/app', strip_path = true }, { host = '*.test', path = '/open/x' },
  { when.path.match = '^/deny' }, { path = '/old', rewrite = { match = '^/old(.*)', to = '/new/{query:id}{1}' } },
]
[pools.api]
key = ['query:id', 'path:2', 'path', 'uri', 'host']
upstreams = ['127.0.0.1:1']
pin = { cookie = 'id', secret = ['new', 'old'], max_age = '1h' }
";

static SNAPSHOT: LazyLock<Snapshot> = LazyLock::new(|| {
    let config = config::parse(CONFIG, Path::new("ringway.toml"), &|_| None).unwrap();
    Snapshot::new(1, Arc::new(config), Vec::new(), None)
});

/// The scan agrees with a plain reading, and no neighbour hides a cookie.
pub fn cookie(data: &[u8]) {
    let headers = lines(COOKIE, &[data, b"; id=last"].concat());
    let mut plain = Vec::new();
    for pair in headers
        .values()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
    {
        if let Some(at) = pair.iter().position(|&byte| byte == b'=') {
            let (name, value) = (pair[..at].trim_ascii(), pair[at + 1..].trim_ascii());
            plain.extend((name == b"id" && !value.is_empty()).then_some(value));
        }
    }
    assert_eq!(plain.last(), Some(&&b"last"[..]));
    assert_eq!(cookie::values(&headers, "id").collect::<Vec<_>>(), plain);
}

/// Nothing that a client writes can outrank the address that a trusted proxy saw.
pub fn forwarded(data: &[u8]) {
    let (proxy, stranger) = (IpAddr::from([127, 0, 0, 1]), IpAddr::from([192, 0, 2, 1]));
    let address = |sender, data: &[u8]| {
        client::address(
            sender,
            &lines(client::X_FORWARDED_FOR, data),
            &SNAPSHOT.config.trusted_proxies,
        )
    };
    assert_eq!(address(stranger, data), stranger);
    assert_eq!(address(proxy, &[data, b", 192.0.2.1"].concat()), stranger);
    let found = address(proxy, data);
    assert_eq!(client::parse(&found.to_string()), Some(found));
}

/// A target keeps to its route however it is read, and its key never reaches the log.
pub fn target(data: &[u8]) {
    let (data, host) = data
        .iter()
        .position(|&byte| byte == b' ')
        .map_or((data, &[][..]), |at| (&data[..at], &data[at + 1..]));
    let Some(uri) = Uri::try_from(data)
        .ok()
        .filter(|uri| uri.path().starts_with('/'))
    else {
        return;
    };
    let normal = path::normalise(uri.path());
    if path::is_normal(uri.path()) {
        assert_eq!(normal.path, uri.path().trim_end_matches('/').as_bytes());
    }
    let headers = HeaderMap::new();
    let request = Request::new(&uri, host, &headers, [127, 0, 0, 1].into());
    if let Ok(found) = SNAPSHOT.find_route(&request, None).unwrap() {
        let route = &SNAPSHOT.config.routes[found.route];
        let prefix = &route.paths[0];
        assert_eq!(prefix.len(), found.prefix_len);
        assert!(uri.path().starts_with(prefix) && normal.path.starts_with(prefix.as_bytes()));
        assert_eq!(normal.path.starts_with(b"/deny"), !route.when.is_empty());
        if let (Some(_), Ok(target)) = (&route.rewrite, route.target(&request, found.prefix_len)) {
            let (path, query) = target
                .split_once('?')
                .map_or((&*target, None), |(path, query)| (path, Some(query)));
            assert!(path::is_under(&path::normalise(path).path, b"/new") && query == uri.query());
        }
    }
    for source in SNAPSHOT.config.pools[0].key.chunks(1) {
        for algorithm in [Algorithm::default(), Algorithm::Nginx] {
            let found = key::read(source, algorithm, &request).unwrap();
            if let Some(RequestKey::Bytes(bytes)) = found.map(|found| found.key) {
                assert!(!bytes.is_empty() && bytes.len() <= data.len().max(host.len()));
            }
        }
    }
    if let Some(target) = uri.path_and_query() {
        let masked = SNAPSHOT.masked(None, target.as_str());
        let shown = masked
            .split_once('?')
            .and_then(|(_, query)| query::value(query, "id"));
        assert!(shown.is_none_or(|value| value == "***"));
    }
}

/// No cookie is a pin but one that we issued, unedited.
pub fn pin(data: &[u8]) {
    static PINS: LazyLock<Pins> = LazyLock::new(|| pins("api"));
    // libFuzzer sees what is compared, and so learns real pins. This pool never issues one.
    static SILENT: LazyLock<Pins> = LazyLock::new(|| pins("silent"));
    let read = |value: &[u8]| PINS.read(&lines(COOKIE, &[b"id=", value].concat()), 10);
    assert!(
        SILENT
            .read(&lines(COOKIE, &[b"id=", data].concat()), 10)
            .is_none()
    );

    let seed = data.first_chunk().copied().unwrap_or_default();
    let cookie = PINS.issue(CookieName::Plain, 1, seed, 5, 5, false).unwrap();
    let issued = cookie.to_str().unwrap()["id=".len()..]
        .split(';')
        .next()
        .unwrap()
        .as_bytes();
    assert!(
        read(issued).is_some_and(|pin| (pin.upstream, pin.seed, pin.issued) == (Some(1), seed, 5))
    );
    let mut edited = issued.to_vec();
    for edit in data
        .chunks_exact(2)
        .take(4)
        .filter(|edit| edit[1].is_ascii_graphic() && edit[1] != b';')
    {
        edited[usize::from(edit[0]) % issued.len()] = edit[1];
        assert_eq!(read(&edited).is_some(), edited == issued);
    }
}

fn pins(pool: &str) -> Pins {
    let config = SNAPSHOT.config.pools[0].pin.as_ref().unwrap();
    Pins::new(config, pool, &["a", "b"].map(Member::new))
}

/// One header for each line of `data`, less the bytes that hyper would not let through.
pub(super) fn lines(name: HeaderName, data: &[u8]) -> HeaderMap {
    let value = |line: &[u8]| {
        let allowed = line
            .iter()
            .copied()
            .filter(|&byte| byte == b'\t' || !byte.is_ascii_control());
        HeaderValue::from_bytes(&allowed.collect::<Vec<_>>()).unwrap()
    };
    data.splitn(crate::upstream::MAX_HEADERS, |&byte| byte == b'\n')
        .map(|line| (name.clone(), value(line)))
        .collect()
}
