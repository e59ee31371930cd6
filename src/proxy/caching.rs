//! Keeps a response that sets a pin out of shared caches, which would hand the pin to everyone.

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::upstream::hop;

pub fn make_private(headers: &mut HeaderMap) {
    let mut kept = vec![&b"private"[..]];
    let lines = headers.get_all(CACHE_CONTROL).into_iter();
    let mut quoted = false;
    for directive in lines.flat_map(|line| hop::tokens(line.as_bytes())) {
        // A quoted list of header names holds commas, and narrows a directive that must be whole.
        let quotes = directive.iter().filter(|&&byte| byte == b'"').count();
        let is_inside = quoted;
        quoted ^= quotes % 2 == 1;
        let name = directive
            .split(|&byte| byte == b'=')
            .next()
            .unwrap_or_default();
        let is_shared = ["public", "private", "s-maxage"]
            .iter()
            .any(|shared| name.eq_ignore_ascii_case(shared.as_bytes()));
        if !is_inside && !is_shared {
            kept.push(if name.eq_ignore_ascii_case(b"no-cache") {
                name
            } else {
                directive
            });
        }
    }
    let value = HeaderValue::from_bytes(&kept.join(&b", "[..]))
        .unwrap_or(HeaderValue::from_static("private"));
    headers.insert(CACHE_CONTROL, value);

    // These outrank `Cache-Control` in the caches that know them (RFC 9213).
    let outranks = |name: &&HeaderName| {
        name.as_str().ends_with("-cache-control")
            || matches!(name.as_str(), "surrogate-control" | "x-accel-expires")
    };
    for name in headers.keys().filter(outranks).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_browser_may_do_is_kept() {
        for (given, expected) in [
            ("", "private"),
            ("Public, max-age=60, S-MaxAge=9", "private, max-age=60"),
            ("private=\"a, b\", no-store", "private, no-store"),
            (
                "no-cache=\"a, public\", immutable",
                "private, no-cache, immutable",
            ),
        ] {
            let mut headers = HeaderMap::new();
            headers.insert(CACHE_CONTROL, HeaderValue::from_static(given));
            headers.insert("cdn-cache-control", HeaderValue::from_static("max-age=60"));
            make_private(&mut headers);
            assert_eq!(
                (headers.len(), &headers[CACHE_CONTROL]),
                (1, &HeaderValue::from_static(expected))
            );
        }
    }
}
