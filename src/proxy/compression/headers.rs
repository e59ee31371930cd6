//! What the headers allow, and what they must then say (RFC 9110, 8.4 and 12.5).

use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE,
    CONTENT_TYPE, ETAG, IF_NONE_MATCH, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::telemetry::stats::Encoding;
use crate::upstream::hop;

/// Below this, the format's own framing takes most of what is saved.
const MIN_LENGTH: u64 = 256;

/// Whether this response would be compressed for a client that accepts it.
pub fn is_compressible(status: StatusCode, headers: &HeaderMap) -> bool {
    // A digest is of the bytes as they are.
    let fixes_its_bytes = ["content-digest", "repr-digest", "digest", "content-md5"];
    !matches!(status.as_u16(), ..200 | 204..=206 | 304)
        && (headers.get(CONTENT_TYPE)).is_some_and(|value| is_textual(value.as_bytes()))
        && length(headers).is_none_or(|length| length >= MIN_LENGTH)
        && tokens(headers, CONTENT_ENCODING).all(|coding| coding.eq_ignore_ascii_case(b"identity"))
        && !headers.contains_key(CONTENT_RANGE)
        && !forbids_changes(headers)
        && !(fixes_its_bytes.iter()).any(|name| headers.contains_key(*name))
}

/// The client's favourite. Among equals, the first of [`Encoding::ALL`].
pub fn negotiate(request: &HeaderMap) -> Option<Encoding> {
    let (mut weights, mut any, mut identity) = ([None; Encoding::ALL.len()], None, None);
    for entry in tokens(request, ACCEPT_ENCODING) {
        let (name, weight) = weighted(entry);
        let is = |other: &str| name.eq_ignore_ascii_case(other.as_bytes());
        match Encoding::ALL.iter().find(|known| is(known.label())) {
            Some(&known) => weights[known as usize] = Some(weight),
            None if is("x-gzip") => weights[Encoding::Gzip as usize] = Some(weight),
            None if is("identity") => identity = Some(weight),
            None if is("*") => any = Some(weight),
            None => {}
        }
    }
    let weight = |encoding: &Encoding| weights[*encoding as usize].or(any).unwrap_or(0);
    let best = Encoding::ALL.iter().copied().rev().max_by_key(weight)?;
    (weight(&best) >= identity.unwrap_or(0).max(1) && !forbids_changes(request)).then_some(best)
}

pub fn length(headers: &HeaderMap) -> Option<u64> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// Tells caches that other clients may get other bytes.
pub fn vary(headers: &mut HeaderMap) {
    let covers = |name: &[u8]| name == b"*" || name.eq_ignore_ascii_case(b"accept-encoding");
    if !tokens(headers, VARY).any(covers) {
        let names: Vec<_> = tokens(headers, VARY)
            .chain([&b"Accept-Encoding"[..]])
            .collect();
        if let Ok(names) = HeaderValue::from_bytes(&names.join(&b", "[..])) {
            headers.insert(VARY, names);
        }
    }
}

pub fn mark_encoded(headers: &mut HeaderMap, encoding: Encoding) {
    headers.insert(CONTENT_ENCODING, HeaderValue::from_static(encoding.label()));
    headers.remove(CONTENT_LENGTH);
    // A range would be cut from other bytes than these.
    headers.remove(ACCEPT_RANGES);
    if let Some(tag) = weakened_tag(headers) {
        headers.insert(ETAG, tag);
    }
}

/// Makes a 304 agree with the compressed response that the client holds, as its weak tag shows.
pub fn mark_not_modified(headers: &mut HeaderMap, request: &HeaderMap) {
    if let Some(tag) = weakened_tag(headers)
        && tokens(request, IF_NONE_MATCH).any(|held| held == tag.as_bytes())
    {
        headers.insert(ETAG, tag);
        headers.remove(CONTENT_LENGTH);
        vary(headers);
    } else if headers.contains_key(VARY) {
        // It will replace the one that a cache holds.
        vary(headers);
    }
}

/// A strong tag promises the very same bytes.
fn weakened_tag(headers: &HeaderMap) -> Option<HeaderValue> {
    let strong = (headers.get(ETAG)).filter(|tag| !tag.as_bytes().starts_with(b"W/"))?;
    HeaderValue::from_bytes(&[b"W/", strong.as_bytes()].concat()).ok()
}

fn is_textual(content_type: &[u8]) -> bool {
    let essence = content_type.split(|&byte| byte == b';').next();
    let essence = essence
        .unwrap_or_default()
        .trim_ascii()
        .to_ascii_lowercase();
    let Some((kind, name)) = str::from_utf8(&essence)
        .ok()
        .and_then(|text| text.split_once('/'))
    else {
        return false;
    };
    match (kind, name) {
        // It stays open for hours, and gains little from one short event at a time.
        ("text", "event-stream") => false,
        // gRPC frames and compresses its own messages.
        ("application", _) if name.starts_with("grpc") || name.starts_with("connect+") => false,
        ("text", _) | ("font", "ttf" | "otf") => true,
        ("application", "json" | "x-ndjson" | "jsonl" | "xml" | "yaml" | "toml" | "wasm")
        | ("application", "javascript" | "x-javascript") => true,
        _ => name.ends_with("+json") || name.ends_with("+xml"),
    }
}

fn forbids_changes(headers: &HeaderMap) -> bool {
    tokens(headers, CACHE_CONTROL).any(|directive| directive.eq_ignore_ascii_case(b"no-transform"))
}

/// An entry such as `br;q=0.8`, with its weight in thousandths. A malformed weight is 0.
fn weighted(entry: &[u8]) -> (&[u8], u16) {
    let mut parts = entry.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
    let name = parts.next().unwrap_or_default();
    let weight = parts.find_map(|part| part.strip_prefix(b"q=").or(part.strip_prefix(b"Q=")));
    let weight = weight.map_or(Some(1.0), |text| {
        str::from_utf8(text).ok()?.parse::<f32>().ok()
    });
    (
        name,
        (weight.unwrap_or(0.0).clamp(0.0, 1.0) * 1000.0).round() as u16,
    )
}

fn tokens(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    lines.flat_map(|line| hop::tokens(line.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clients_weights_outrank_our_order() {
        for (accepted, chosen) in [
            ("gzip, deflate, br, zstd", Some("zstd")),
            ("GZIP,BR", Some("br")),
            ("x-gzip", Some("gzip")),
            ("zstd;q=0.5, gzip ; Q=0.501", Some("gzip")),
            ("*, zstd;q=0", Some("br")),
            ("gzip;q=0.1, identity;q=0", Some("gzip")),
            ("gzip;q=0.5, identity", None),
            ("gzip;q=0.000, br;q=, zstd;q=NaN", None),
            ("*;q=0", None),
            ("deflate", None),
            ("", None),
        ] {
            let request = HeaderMap::from_iter([(ACCEPT_ENCODING, accepted.parse().unwrap())]);
            assert_eq!(
                negotiate(&request).map(Encoding::label),
                chosen,
                "{accepted}"
            );
        }
    }

    #[test]
    fn text_is_told_by_its_type() {
        for text in [
            "Text/HTML ; charset=utf-8",
            "application/ld+json",
            "image/svg+xml",
        ] {
            assert!(is_textual(text.as_bytes()), "{text}");
        }
        for other in [
            "text/event-stream",
            "application/grpc+json",
            "font/woff2",
            "text",
            "",
        ] {
            assert!(!is_textual(other.as_bytes()), "{other}");
        }
    }
}
