//! A request as its upstream sees it. The client's headers are filtered as they are written, so
//! that they stay as they arrived for the next attempt.

use std::borrow::Cow;

use http::header::{CONNECTION, CONTENT_LENGTH, COOKIE, HOST};
use http::{HeaderName, HeaderValue, Method, Version};

use super::head::Head;
use super::headers::{CDN_LOOP, HeaderKind, PSEUDONYM, X_REQUEST_ID};
use super::stages::Outgoing;
use crate::routing::client::X_FORWARDED_FOR;
use crate::upstream::{RequestHead, hop};

static FORWARDED_FOR: HeaderName = X_FORWARDED_FOR;
static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static CLIENT_CERT: HeaderName = HeaderName::from_static("client-cert");

pub struct ForwardedHead<'a> {
    outgoing: &'a Outgoing<'a>,
    head: &'a Head,
    /// Replaces the client's.
    request_id: Option<&'a [u8]>,
    /// For this upstream alone. Each replaces the client's, and an empty one only removes it.
    extra: &'a [(&'static HeaderName, String)],
}

impl RequestHead for ForwardedHead<'_> {
    fn method(&self) -> &Method {
        &self.head.method
    }

    fn target(&self) -> Cow<'_, str> {
        match &*self.outgoing.target {
            target if target.starts_with(['/', '*']) => target.into(),
            query => format!("/{query}").into(),
        }
    }

    fn host(&self) -> Option<&[u8]> {
        let mut set = self.outgoing.edits.iter().flat_map(|edits| &edits.set);
        match set.find(|(name, _)| name == HOST) {
            Some((_, host)) => Some(host.as_bytes()),
            None => self.head.host(),
        }
    }

    fn headers(&self, mut header: impl FnMut(&HeaderName, &[u8])) {
        let edits = self.outgoing.edits.as_deref();
        let mut unless_edited = |name: &HeaderName, value: &[u8]| {
            if edits.is_none_or(|edits| !edits.supersedes(name)) {
                header(name, value);
            }
        };
        self.clients_headers(&mut unless_edited);
        self.forwarding_headers(&mut unless_edited);
        if let Some(edits) = edits {
            for (name, value) in edits.set.iter().chain(&edits.add) {
                if name != HOST {
                    header(name, value.as_bytes());
                }
            }
        }
    }

    fn upgrade(&self) -> Option<&HeaderValue> {
        self.head.upgrade()
    }

    fn accepts_trailers(&self) -> bool {
        self.head.accepts_trailers()
    }

    fn expects_continue(&self) -> bool {
        // A client whose body has begun to arrive has been told to continue.
        self.head.expects_continue() && self.outgoing.request.upload.borrow().received() == 0
    }
}

impl<'a> ForwardedHead<'a> {
    pub fn new(outgoing: &'a Outgoing<'a>, extra: &'a [(&'static HeaderName, String)]) -> Self {
        let request = outgoing.request;
        Self {
            outgoing,
            head: &request.head,
            request_id: request.has_id().then(|| request.head.request_id()),
            extra,
        }
    }

    fn clients_headers(&self, header: &mut impl FnMut(&HeaderName, &[u8])) {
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
        let has_crumbs = *version >= Version::HTTP_2 && kinds.has(HeaderKind::Cookie);
        let is_plain = kinds.is_plain() && !has_crumbs;
        for (name, value) in headers {
            let kind = if is_plain && name != HOST {
                HeaderKind::Plain
            } else {
                HeaderKind::of(name)
            };
            let passes = match kind {
                HeaderKind::Plain | HeaderKind::GrpcTimeout => !named.contains(name),
                HeaderKind::CdnLoop => true,
                HeaderKind::Cookie => !has_crumbs && !named.contains(name),
                HeaderKind::Expect => !hop::has_token(value.as_bytes(), "100-continue"),
                HeaderKind::RequestId => self.request_id.is_none(),
                HeaderKind::ForwardedProto
                | HeaderKind::ForwardedHost
                | HeaderKind::ClientCert
                | HeaderKind::Claim => *is_trusted,
                _ => false,
            };
            if passes && self.extra.iter().all(|(ours, _)| *ours != name) {
                header(name, value.as_bytes());
            }
        }
        if has_crumbs {
            header(
                &COOKIE,
                &self
                    .head
                    .values(&COOKIE)
                    .collect::<Vec<_>>()
                    .join(&b"; "[..]),
            );
        }
        // HTTP/1 servers answer 411 to a POST with no length, which HTTP/2 does not need.
        let implies_body = || {
            *version >= Version::HTTP_2
                && matches!(*method, Method::POST | Method::PUT | Method::PATCH)
        };
        if (kinds.has(HeaderKind::ContentLength)
            || kinds.has(HeaderKind::TransferEncoding)
            || implies_body())
            && self.outgoing.request.upload.borrow().length() == Some(0)
        {
            header(&CONTENT_LENGTH, b"0");
        }
    }

    fn forwarding_headers(&self, header: &mut impl FnMut(&HeaderName, &[u8])) {
        let client = &self.outgoing.request.client;
        let peer = client.peer_text();
        let is_given = |kind| self.head.is_trusted && self.head.kinds.has(kind);
        if is_given(HeaderKind::ForwardedFor) {
            let hops: Vec<_> = self.head.values(&FORWARDED_FOR).chain([peer]).collect();
            header(&FORWARDED_FOR, &hops.join(&b", "[..]));
        } else {
            header(&FORWARDED_FOR, peer);
        }
        if !is_given(HeaderKind::ForwardedProto) {
            header(
                &FORWARDED_PROTO,
                if client.is_tls() { b"https" } else { b"http" },
            );
        }
        if let Some(host) = self
            .head
            .host()
            .filter(|_| !is_given(HeaderKind::ForwardedHost))
        {
            header(&FORWARDED_HOST, host);
        }
        if let Some(certificate) = &client.certificate
            && !is_given(HeaderKind::ClientCert)
        {
            header(&CLIENT_CERT, certificate.header.as_bytes());
        }
        header(&CDN_LOOP, PSEUDONYM.as_bytes());
        if let Some(id) = self.request_id {
            header(&X_REQUEST_ID, id);
        }
        for (name, value) in self.extra.iter().filter(|(_, value)| !value.is_empty()) {
            header(name, value.as_bytes());
        }
    }

    /// The request's headers that its `Connection` lists, each once.
    fn named_by_connection(&self) -> Vec<HeaderName> {
        let mut named = Vec::new();
        if self.head.kinds.has(HeaderKind::Connection) {
            let tokens = self.head.values(&CONNECTION).flat_map(hop::tokens);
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
}
