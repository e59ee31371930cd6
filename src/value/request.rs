//! What values are read from.

use std::borrow::Cow;
use std::net::IpAddr;

use http::{HeaderMap, HeaderName, Method, Uri};

use super::body::Peek;

static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_PORT: HeaderName = HeaderName::from_static("x-forwarded-port");

/// A request as it arrived, before any route edits it.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub method: &'a Method,
    pub uri: &'a Uri,
    /// The target's authority, or else the `Host` header, as sent.
    pub host: &'a [u8],
    pub headers: &'a HeaderMap,
    /// Canonical, and found through any trusted proxies.
    pub client: IpAddr,
    /// The connection comes from a trusted proxy.
    pub is_trusted: bool,
    /// The connection has TLS.
    pub over_tls: bool,
    /// The port that the connection was made to.
    pub local_port: u16,
    /// Empty if the request has none.
    pub request_id: &'a [u8],
    /// The verified client certificate, in DER.
    pub certificate: Option<&'a [u8]>,
    /// `None` until some value has asked for the body.
    pub body: Option<&'a Peek>,
}

impl<'a> Request<'a> {
    /// A GET, straight from `client` to port 80.
    pub fn new(uri: &'a Uri, host: &'a [u8], headers: &'a HeaderMap, client: IpAddr) -> Self {
        Self {
            method: &Method::GET,
            uri,
            host,
            headers,
            client,
            is_trusted: false,
            over_tls: false,
            local_port: 80,
            request_id: &[],
            certificate: None,
            body: None,
        }
    }

    /// Whether the client used HTTPS, to us or to a trusted proxy.
    pub fn is_https(&self) -> bool {
        self.forwarded_https().unwrap_or(self.over_tls)
    }

    /// The port that the client connected to.
    pub fn port(&self) -> u16 {
        let forwarded = self.forwarded(&FORWARDED_PORT);
        let forwarded = forwarded.and_then(|port| str::from_utf8(port).ok()?.parse().ok());
        // Behind a proxy that names only the scheme, our own port says nothing about the client's.
        forwarded.unwrap_or_else(|| match self.forwarded_https() {
            Some(true) => 443,
            Some(false) => 80,
            None => self.local_port,
        })
    }

    fn forwarded_https(&self) -> Option<bool> {
        let scheme = self.forwarded(&FORWARDED_PROTO)?;
        let is = |names: [&str; 2]| {
            (names.iter()).any(|name| scheme.eq_ignore_ascii_case(name.as_bytes()))
        };
        match (is(["https", "wss"]), is(["http", "ws"])) {
            (false, false) => None,
            (is_https, _) => Some(is_https),
        }
    }

    /// What a trusted proxy says in this header. In a list, the first entry is about the client.
    fn forwarded(&self, name: &HeaderName) -> Option<&'a [u8]> {
        let list = self.is_trusted.then(|| self.headers.get(name))??;
        let first = list.as_bytes().split(|&byte| byte == b',').next();
        first.map(<[u8]>::trim_ascii)
    }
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
