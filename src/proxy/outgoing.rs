//! A request as its upstream sees it. The client's headers are filtered as they are written, so
//! that they stay as they arrived for the next attempt.

use std::borrow::Cow;

use http::header::{CONNECTION, CONTENT_LENGTH, COOKIE, EXPECT, HOST, TE, UPGRADE};
use http::{HeaderName, HeaderValue, Method, Version};

use super::admit::Head;
use super::headers::Kind;
use crate::config::Route;
use crate::routing::Previous;
use crate::routing::client::X_FORWARDED_FOR;
use crate::upstream::{RequestHead, hop};

static FORWARDED_FOR: HeaderName = X_FORWARDED_FOR;
static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static PREVIOUS_UPSTREAM: HeaderName = HeaderName::from_static("ringway-previous-upstream");
static PREVIOUS_ADDRESS: HeaderName = HeaderName::from_static("ringway-previous-address");
pub static REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

pub struct Outgoing<'a> {
    pub head: &'a Head,
    pub route: &'a Route,
    /// The peer's address.
    pub peer: &'a [u8],
    pub over_tls: bool,
    /// The body's length is known to be 0.
    pub is_empty: bool,
    /// Replaces the client's.
    pub request_id: Option<&'a [u8]>,
    pub previous: Option<Previous<'a>>,
}

impl RequestHead for Outgoing<'_> {
    fn method(&self) -> &Method {
        &self.head.method
    }

    fn target(&self) -> Cow<'_, str> {
        let stripped = if self.route.strip_path {
            self.route.path.len()
        } else {
            0
        };
        match &self.head.target()[stripped..] {
            target if target.starts_with(['/', '*']) => target.into(),
            query => format!("/{query}").into(),
        }
    }

    fn host(&self) -> Option<&[u8]> {
        let edit = self
            .route
            .request_headers
            .set
            .iter()
            .find(|(name, _)| name == HOST);
        edit.map(|(_, host)| host.as_bytes())
            .or_else(|| self.head.host())
    }

    fn headers(&self, mut field: impl FnMut(&HeaderName, &[u8])) {
        let edits = &self.route.request_headers;
        let mut unless_edited = |name: &HeaderName, value: &[u8]| {
            if !edits.remove.contains(name) && edits.set.iter().all(|(set, _)| set != name) {
                field(name, value);
            }
        };
        self.clients_fields(&mut unless_edited);
        self.forwarding_fields(&mut unless_edited);
        for (name, value) in edits.set.iter().filter(|(name, _)| name != HOST) {
            field(name, value.as_bytes());
        }
    }

    fn upgrade(&self) -> Option<&HeaderValue> {
        if !self.head.kinds.has(Kind::Hop) || self.head.version != Version::HTTP_11 {
            return None;
        }
        // A tunnel to h2c would carry requests past every route and check.
        let offer = self
            .head
            .headers
            .get(UPGRADE)
            .filter(|offer| !hop::has_token(offer.as_bytes(), "h2c"));
        offer.filter(|_| self.lists(Kind::Connection, CONNECTION, "upgrade"))
    }

    fn accepts_trailers(&self) -> bool {
        self.lists(Kind::Te, TE, "trailers")
    }

    fn expects_continue(&self) -> bool {
        self.head.version == Version::HTTP_11 && self.lists(Kind::Expect, EXPECT, "100-continue")
    }
}

impl Outgoing<'_> {
    fn clients_fields(&self, field: &mut impl FnMut(&HeaderName, &[u8])) {
        let Head {
            headers,
            kinds,
            version,
            method,
            is_trusted,
            ..
        } = self.head;
        let named = self.named_by_connection();
        // RFC 9113, 8.2.3.
        let has_crumbs = *version == Version::HTTP_2 && kinds.has(Kind::Cookie);
        let is_plain = kinds.is_plain() && !has_crumbs;
        for (name, value) in headers {
            let kind = if is_plain && name != HOST {
                Kind::Plain
            } else {
                Kind::of(name)
            };
            let passes = match kind {
                Kind::Plain => !named.contains(name),
                Kind::Cookie => !has_crumbs && !named.contains(name),
                Kind::Expect => !hop::has_token(value.as_bytes(), "100-continue"),
                Kind::RequestId => self.request_id.is_none(),
                Kind::ForwardedProto | Kind::ForwardedHost | Kind::Claim => *is_trusted,
                _ => false,
            };
            if passes {
                field(name, value.as_bytes());
            }
        }
        if has_crumbs {
            field(
                &COOKIE,
                &self.values(&COOKIE).collect::<Vec<_>>().join(&b"; "[..]),
            );
        }
        // HTTP/1 servers answer 411 to a POST with no length, which HTTP/2 does not need.
        let implies_body = || {
            *version == Version::HTTP_2
                && matches!(*method, Method::POST | Method::PUT | Method::PATCH)
        };
        if self.is_empty && (kinds.has(Kind::ContentLength) || implies_body()) {
            field(&CONTENT_LENGTH, b"0");
        }
    }

    fn forwarding_fields(&self, field: &mut impl FnMut(&HeaderName, &[u8])) {
        let is_given = |kind| self.head.is_trusted && self.head.kinds.has(kind);
        if is_given(Kind::ForwardedFor) {
            let hops: Vec<_> = self.values(&FORWARDED_FOR).chain([self.peer]).collect();
            field(&FORWARDED_FOR, &hops.join(&b", "[..]));
        } else {
            field(&FORWARDED_FOR, self.peer);
        }
        if !is_given(Kind::ForwardedProto) {
            field(
                &FORWARDED_PROTO,
                if self.over_tls { b"https" } else { b"http" },
            );
        }
        if let Some(host) = self.head.host().filter(|_| !is_given(Kind::ForwardedHost)) {
            field(&FORWARDED_HOST, host);
        }
        if let Some(id) = self.request_id {
            field(&REQUEST_ID, id);
        }
        if let Some(previous) = self.previous {
            field(&PREVIOUS_UPSTREAM, previous.name.as_bytes());
            field(&PREVIOUS_ADDRESS, previous.address.as_bytes());
        }
    }

    /// The request's headers that its `Connection` lists, each once.
    fn named_by_connection(&self) -> Vec<HeaderName> {
        let mut named = Vec::new();
        if self.head.kinds.has(Kind::Connection) {
            let tokens = self.values(&CONNECTION).flat_map(hop::tokens);
            let names = tokens
                .filter_map(|token| str::from_utf8(token).ok())
                .filter(|name| self.head.headers.contains_key(*name));
            for name in names.filter_map(|name| name.parse().ok()) {
                if !named.contains(&name) {
                    named.push(name);
                }
            }
        }
        named
    }

    fn lists(&self, kind: Kind, name: HeaderName, token: &str) -> bool {
        self.head.kinds.has(kind) && self.values(&name).any(|value| hop::has_token(value, token))
    }

    fn values<'s>(&'s self, name: &HeaderName) -> impl Iterator<Item = &'s [u8]> + use<'s> {
        let values = self.head.headers.get_all(name).into_iter();
        values
            .map(HeaderValue::as_bytes)
            .filter(|value| !value.is_empty())
    }
}
