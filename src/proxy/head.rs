//! A request's head as it arrived.

use std::cell::OnceCell;
use std::net::IpAddr;

use http::header::{AUTHORIZATION, CONNECTION, EXPECT, TE, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version};

use super::headers::{HeaderKind, HeaderKinds, X_REQUEST_ID};
use crate::config::Config;
use crate::routing::client;
use crate::upstream::hop;

/// A client's own request id is kept up to this length.
const MAX_REQUEST_ID: usize = 200;

pub struct Head {
    pub method: Method,
    pub uri: Uri,
    pub version: Version,
    pub headers: HeaderMap,
    pub(super) kinds: HeaderKinds,
    /// The last `Host`, and how many there are.
    pub(super) host_header: (Option<HeaderValue>, usize),
    /// It logs in its upstream connection, and not just itself.
    pub(super) logs_in: bool,
    /// The peer is a trusted proxy.
    pub is_trusted: bool,
    /// The peer, or whom a trusted proxy forwards for.
    pub client: IpAddr,
    random_id: OnceCell<[u8; 32]>,
}

impl Head {
    pub(super) fn new(parts: http::request::Parts, peer: IpAddr, config: &Config) -> Self {
        let is_trusted = client::is_trusted(peer, &config.trusted_proxies);
        // One pass costs less than a lookup for each.
        let (mut kinds, mut host_header, mut logs_in) = (HeaderKinds::default(), (None, 0), false);
        for (name, value) in &parts.headers {
            let kind = HeaderKind::of(name);
            kinds.insert(kind);
            if kind == HeaderKind::Host {
                host_header = (Some(value.clone()), host_header.1 + 1);
            }
            logs_in |= name == AUTHORIZATION && is_connection_scheme(value.as_bytes());
        }
        Self {
            kinds,
            host_header,
            logs_in,
            client: if is_trusted {
                client::address(peer, &parts.headers, &config.trusted_proxies)
            } else {
                peer
            },
            is_trusted,
            random_id: OnceCell::new(),
            method: parts.method,
            uri: parts.uri,
            version: parts.version,
            headers: parts.headers,
        }
    }

    /// An absolute target or `:authority` outranks `Host` (RFC 9112, 3.2.2).
    #[inline]
    pub fn host(&self) -> Option<&[u8]> {
        match self.uri.authority() {
            Some(authority) => Some(authority.as_str().as_bytes()),
            None => self.host_header.0.as_ref().map(HeaderValue::as_bytes),
        }
    }

    /// The path and query as sent. Of an absolute target with no path, it starts with `?`.
    pub fn target(&self) -> &str {
        self.uri
            .path_and_query()
            .map_or("", |target| target.as_str())
    }

    /// Whether an HTTP/1 client is sure to get no further request onto the connection.
    pub fn is_last(&self) -> bool {
        if !self.kinds.has(HeaderKind::Connection) {
            return self.version == Version::HTTP_10;
        }
        // hyper reads no token from a value that is not ASCII.
        let mut lists = self
            .headers
            .get_all(CONNECTION)
            .into_iter()
            .filter_map(|list| list.to_str().ok());
        lists.any(|list| hop::has_token(list.as_bytes(), "close"))
    }

    /// Whether the body, if any, is framed by a length, and the request offers no upgrade.
    pub fn is_plain_http11(&self) -> bool {
        self.version == Version::HTTP_11
            && !self.kinds.has(HeaderKind::TransferEncoding)
            && !self.kinds.has(HeaderKind::Upgrade)
    }

    /// The client's own if it is usable, or else one made on first use.
    pub(super) fn request_id(&self) -> &[u8] {
        let given =
            (self.kinds.has(HeaderKind::RequestId)).then(|| self.headers.get(&X_REQUEST_ID));
        match given
            .flatten()
            .filter(|id| (1..=MAX_REQUEST_ID).contains(&id.len()))
        {
            Some(id) => id.as_bytes(),
            None => self.random_id.get_or_init(random_id),
        }
    }

    /// The protocols that the client offers to switch to, if that can be passed on.
    pub(super) fn upgrade(&self) -> Option<&HeaderValue> {
        if !self.kinds.has(HeaderKind::Upgrade) || self.version != Version::HTTP_11 {
            return None;
        }
        // A tunnel to h2c would carry requests past every route and check.
        let offer = self
            .headers
            .get(UPGRADE)
            .filter(|offer| !hop::has_token(offer.as_bytes(), "h2c"));
        offer.filter(|_| self.lists(HeaderKind::Connection, CONNECTION, "upgrade"))
    }

    pub(super) fn accepts_trailers(&self) -> bool {
        self.lists(HeaderKind::Te, TE, "trailers")
    }

    pub(super) fn expects_continue(&self) -> bool {
        self.version == Version::HTTP_11 && self.lists(HeaderKind::Expect, EXPECT, "100-continue")
    }

    /// The non-empty values of one header.
    pub(super) fn values<'s>(
        &'s self,
        name: &HeaderName,
    ) -> impl Iterator<Item = &'s [u8]> + use<'s> {
        let values = self.headers.get_all(name).into_iter();
        values
            .map(HeaderValue::as_bytes)
            .filter(|value| !value.is_empty())
    }

    fn lists(&self, kind: HeaderKind, name: HeaderName, token: &str) -> bool {
        self.kinds.has(kind) && self.values(&name).any(|value| hop::has_token(value, token))
    }
}

fn is_connection_scheme(credentials: &[u8]) -> bool {
    ["NTLM", "Negotiate", "Kerberos"].iter().any(|scheme| {
        (credentials.get(..scheme.len()))
            .is_some_and(|start| start.eq_ignore_ascii_case(scheme.as_bytes()))
    })
}

/// 32 hex digits, as nginx makes them.
pub(super) fn random_id() -> [u8; 32] {
    let bits = fastrand::u128(..).to_le_bytes();
    std::array::from_fn(|place| {
        b"0123456789abcdef"[usize::from(bits[place / 2] >> (place % 2 * 4)) & 15]
    })
}
