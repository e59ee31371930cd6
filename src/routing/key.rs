//! Takes the key from a request. `docs/reference/values.md` defines each source's bytes.

use std::borrow::Cow;
use std::net::IpAddr;

use super::client;
use crate::placement::{Algorithm, Key};
use crate::telemetry::key_digest;
use crate::telemetry::stats::KeyKind;
use crate::value::{self, BodyField, NeedsBody, Request, Source, Value, cookie, host_name};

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

/// A request's key, and where it came from.
pub struct Found<'a> {
    /// Which of the values gave it.
    pub index: usize,
    pub kind: KeyKind,
    pub key: RequestKey<'a>,
}

/// The first of `values` that the request has.
#[inline]
pub fn read<'a>(
    values: &[Value],
    algorithm: Algorithm,
    request: &Request<'a>,
) -> Result<Option<Found<'a>>, NeedsBody> {
    for (index, value) in values.iter().enumerate() {
        let key = match value {
            Value::Source(Source::Ip) => RequestKey::Address(request.client),
            _ => match value.read(request, algorithm)? {
                Some(bytes) => RequestKey::Bytes(bytes),
                None => continue,
            },
        };
        return Ok(Some(Found {
            index,
            kind: kind(value),
            key,
        }));
    }
    Ok(None)
}

/// The key of a request in which `value` is `text`, as the application sees it. For a table,
/// that is what its `match`, `jwt` or `template` gives.
pub fn typed<'a>(
    text: &'a str,
    value: &Value,
    algorithm: Algorithm,
) -> Result<RequestKey<'a>, String> {
    let (trimmed, address) = (text.as_bytes().trim_ascii(), || client::parse(text.trim()));
    let bytes = match value {
        Value::Source(Source::Ip) => match address() {
            Some(address) => return Ok(RequestKey::Address(address)),
            None if algorithm.hashes_address_bits() => {
                return Err("the source `ip` needs an IP address".into());
            }
            // It may be a key of the pool's other sources, and those hash alike.
            None => text.as_bytes().into(),
        },
        Value::Source(Source::Network { v4, v6 }) => {
            let network = address().and_then(|address| value::network(address, *v4, *v6));
            network.map_or(trimmed.into(), |network| network.into_bytes().into())
        }
        Value::Source(Source::Header(_)) => trimmed.into(),
        Value::Source(Source::Cookie(_)) => cookie::as_key(trimmed, algorithm).into(),
        Value::Source(Source::Host) => host_name(trimmed),
        _ => Cow::from(text.as_bytes()),
    };
    if bytes.is_empty() {
        return Err("an empty value is no key".into());
    }
    Ok(RequestKey::Bytes(bytes))
}

/// The label of a key that `value` gave.
#[inline]
pub fn kind(value: &Value) -> KeyKind {
    match value.source() {
        None => KeyKind::Template,
        Some(Source::Header(_)) => KeyKind::Header,
        Some(Source::Cookie(_)) => KeyKind::Cookie,
        Some(Source::Ip) => KeyKind::Ip,
        Some(Source::Query(_)) => KeyKind::Query,
        Some(Source::Path | Source::PathSegment(_)) => KeyKind::Path,
        Some(Source::Uri) => KeyKind::Uri,
        Some(Source::Host) => KeyKind::Host,
        Some(Source::Jwt(_)) => KeyKind::Jwt,
        Some(Source::Body(BodyField::Json(_))) => KeyKind::Json,
        Some(Source::Body(BodyField::Form(_))) => KeyKind::Form,
        Some(Source::Body(BodyField::Chat)) => KeyKind::Chat,
        Some(Source::Network { .. }) => KeyKind::Network,
        Some(Source::Method) => KeyKind::Method,
        Some(Source::Scheme) => KeyKind::Scheme,
        Some(Source::Port) => KeyKind::Port,
        Some(Source::RequestId) => KeyKind::RequestId,
        Some(Source::Cert(_)) => KeyKind::Cert,
    }
}
