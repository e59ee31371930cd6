//! Cookies, scanned as bytes so that no neighbour can hide one.

use http::HeaderMap;
use http::header::COOKIE;

use crate::placement::Algorithm;

/// The non-empty values of the cookie `name` over all `Cookie` headers, in order.
pub fn values<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.get_all(COOKIE).into_iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    pairs.filter_map(move |pair| {
        let rest = pair.trim_ascii_start().strip_prefix(name.as_bytes())?;
        let value = rest.trim_ascii_start().strip_prefix(b"=")?.trim_ascii();
        (!value.is_empty()).then_some(value)
    })
}

/// A cookie's value as `algorithm` hashes it.
pub fn as_key(value: &[u8], algorithm: Algorithm) -> &[u8] {
    match value {
        [b'"', inside @ .., b'"'] if algorithm.unquotes_cookies() => inside,
        _ => value,
    }
}
