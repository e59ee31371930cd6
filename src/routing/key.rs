//! Takes the key from a request. `docs/configuration.md` defines each source's bytes.

use std::borrow::Cow;
use std::net::IpAddr;

use http::{HeaderMap, Uri};
use percent_encoding::percent_decode_str;

use super::{client, cookie, query};
use crate::config::KeySource;
use crate::placement::{Algorithm, Key};
use crate::telemetry::key_digest;
use crate::telemetry::stats::KeyKind;

/// The parts of a request that keys come from, as it arrived.
#[derive(Clone, Copy)]
pub struct Sources<'a> {
    pub uri: &'a Uri,
    pub host: &'a [u8],
    pub headers: &'a HeaderMap,
    pub client: IpAddr,
}

/// A key. It is a secret, so it has no `Debug`.
pub enum RequestKey<'a> {
    Bytes(Cow<'a, [u8]>),
    Address(IpAddr),
    /// What a pinned session is placed by.
    Seed([u8; 8]),
}

impl RequestKey<'_> {
    pub fn key(&self) -> Key<'_> {
        match self {
            Self::Bytes(bytes) => Key::from(&bytes[..]),
            Self::Address(address) => Key::address(*address),
            Self::Seed(seed) => Key::from(seed),
        }
    }

    /// What the access log shows in its place.
    pub fn digest(&self) -> u32 {
        self.key().with_bytes(key_digest)
    }
}

/// The first non-empty value among `sources`.
pub fn find<'a>(
    sources: &[KeySource],
    algorithm: Algorithm,
    request: Sources<'a>,
) -> Option<(KeyKind, RequestKey<'a>)> {
    // A mode that reproduces another proxy hashes what that proxy hashes.
    let decodes_path = !matches!(algorithm, Algorithm::Haproxy) && !is_envoys(algorithm);
    let decodes_query = decodes_path && algorithm != Algorithm::Nginx;
    let path = |path: &'a str| {
        if decodes_path {
            percent_decode_str(path).into()
        } else {
            Cow::from(path.as_bytes())
        }
    };
    let parameter = |value: &'a str| {
        if decodes_query {
            query::decode(value)
        } else {
            value.as_bytes().into()
        }
    };
    let Sources { uri, headers, .. } = request;
    sources.iter().find_map(|source| {
        let (kind, bytes) = match source {
            KeySource::Ip => return Some((KeyKind::Ip, RequestKey::Address(request.client))),
            KeySource::Header(name) if name == http::header::HOST => {
                (KeyKind::Header, request.host.into())
            }
            KeySource::Header(name) => {
                let mut values = headers
                    .get_all(name)
                    .into_iter()
                    .map(|value| value.as_bytes().trim_ascii());
                (
                    KeyKind::Header,
                    values.find(|value| !value.is_empty())?.into(),
                )
            }
            KeySource::Cookie(name) => {
                let value = cookie::values(headers, name).next()?;
                (KeyKind::Cookie, cookie_key(value, algorithm).into())
            }
            KeySource::Query(name) => {
                (KeyKind::Query, parameter(query::value(uri.query()?, name)?))
            }
            KeySource::Path => (KeyKind::Path, path(uri.path())),
            KeySource::PathSegment(number) => {
                let mut segments = uri.path().split('/').filter(|segment| !segment.is_empty());
                (KeyKind::Path, path(segments.nth(number - 1)?))
            }
            KeySource::Uri => (
                KeyKind::Uri,
                uri.path_and_query()?.as_str().as_bytes().into(),
            ),
            KeySource::Host => (KeyKind::Host, host_name(request.host)),
        };
        (!bytes.is_empty()).then_some((kind, RequestKey::Bytes(bytes)))
    })
}

/// The key of a request whose `source` holds `text`, as the application sees it.
pub fn typed<'a>(
    text: &'a str,
    source: &KeySource,
    algorithm: Algorithm,
) -> Result<RequestKey<'a>, String> {
    let bytes = match source {
        KeySource::Ip => match client::parse(text.trim()) {
            Some(address) => return Ok(RequestKey::Address(address)),
            None if algorithm == Algorithm::Haproxy => {
                return Err("the source `ip` needs an IP address".into());
            }
            // It may be a key of the pool's other sources, and those hash alike.
            None => text.as_bytes().into(),
        },
        KeySource::Header(_) => text.as_bytes().trim_ascii().into(),
        KeySource::Cookie(_) => cookie_key(text.as_bytes().trim_ascii(), algorithm).into(),
        KeySource::Host => host_name(text.as_bytes().trim_ascii()),
        _ => Cow::from(text.as_bytes()),
    };
    if bytes.is_empty() {
        return Err("an empty value is no key".into());
    }
    Ok(RequestKey::Bytes(bytes))
}

/// A `Host` value in lower case, without its port.
pub fn host_name(host: &[u8]) -> Cow<'_, [u8]> {
    let name = match host.iter().rposition(|byte| !byte.is_ascii_digit()) {
        Some(colon) if host[colon] == b':' => &host[..colon],
        _ => host,
    };
    if name.iter().any(u8::is_ascii_uppercase) {
        name.to_ascii_lowercase().into()
    } else {
        name.into()
    }
}

fn cookie_key(value: &[u8], algorithm: Algorithm) -> &[u8] {
    match value {
        [b'"', inside @ .., b'"'] if is_envoys(algorithm) => inside,
        _ => value,
    }
}

fn is_envoys(algorithm: Algorithm) -> bool {
    matches!(algorithm, Algorithm::EnvoyRing | Algorithm::Maglev)
}
