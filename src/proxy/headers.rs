//! Which of a request's headers mean something to the proxy.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderName};

use crate::upstream::hop;

pub static CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
pub static X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// What this process calls itself in `CDN-Loop` (RFC 8586). `Via` would do too, but some servers stop
/// compressing when they see it.
pub static PSEUDONYM: LazyLock<String> =
    LazyLock::new(|| format!("ringway-{:08x}", fastrand::u32(..)));

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HeaderKind {
    /// Passes as it is.
    Plain,
    Host,
    ContentLength,
    Cookie,
    GrpcTimeout,
    CdnLoop,
    Expect,
    RequestId,
    Connection,
    Te,
    TransferEncoding,
    Upgrade,
    /// Any other hop-by-hop header.
    Hop,
    ForwardedFor,
    ForwardedProto,
    ForwardedHost,
    ClientCert,
    /// Says who the client is, so only a trusted proxy may send it.
    Claim,
    /// Ours alone to write, or a spelling that a CGI-style server would take for one of ours.
    Reserved,
}

/// The kinds that a request holds.
#[derive(Clone, Copy, Default)]
pub struct HeaderKinds(u32);

impl HeaderKind {
    #[inline]
    pub fn of(name: &HeaderName) -> Self {
        // No name that matters begins as the commonest ones do.
        if let [b'a', ..] | [b's', b'e', ..] | [b'u', b's', ..] | [b'r', b'e', ..] =
            name.as_str().as_bytes()
        {
            debug_assert!(Self::of_rarer(name) == Self::Plain);
            return Self::Plain;
        }
        Self::of_rarer(name)
    }

    fn of_rarer(name: &HeaderName) -> Self {
        match name.as_str() {
            "host" => Self::Host,
            "content-length" => Self::ContentLength,
            "cookie" => Self::Cookie,
            "grpc-timeout" => Self::GrpcTimeout,
            "cdn-loop" => Self::CdnLoop,
            "expect" => Self::Expect,
            "x-request-id" => Self::RequestId,
            "connection" => Self::Connection,
            "te" => Self::Te,
            "transfer-encoding" => Self::TransferEncoding,
            "upgrade" => Self::Upgrade,
            "x-forwarded-for" => Self::ForwardedFor,
            "x-forwarded-proto" => Self::ForwardedProto,
            "x-forwarded-host" => Self::ForwardedHost,
            "client-cert" | "client-cert-chain" => Self::ClientCert,
            _ if hop::is_hop_by_hop(name) => Self::Hop,
            text if is_claim(text) => Self::Claim,
            text if text.starts_with("ringway-") => Self::Reserved,
            text if text.as_bytes().contains(&b'_') => Self::of_alias(text),
            _ => Self::Plain,
        }
    }

    /// A CGI-style server cannot tell `_` in a name from `-`.
    #[cold]
    fn of_alias(name: &str) -> Self {
        match name.replace('_', "-").parse().map(|name| Self::of(&name)) {
            Ok(
                Self::ForwardedFor | Self::ForwardedProto | Self::ForwardedHost | Self::ClientCert,
            )
            | Ok(Self::Claim | Self::Reserved) => Self::Reserved,
            _ => Self::Plain,
        }
    }
}

impl HeaderKinds {
    pub fn insert(&mut self, kind: HeaderKind) {
        self.0 |= 1 << kind as u32;
    }

    /// Whether every header but `Host` passes as it is.
    pub(super) fn is_plain(self) -> bool {
        use HeaderKind::*;
        let kinds = [Plain, Host, Cookie, GrpcTimeout, CdnLoop];
        self.0 & !kinds.iter().fold(0, |bits, &kind| bits | 1 << kind as u32) == 0
    }

    pub fn has(self, kind: HeaderKind) -> bool {
        self.0 & 1 << kind as u32 != 0
    }
}

/// Leaves only the trailers that no server could mistake for framing or for our own word.
pub(super) fn filter_trailers(trailers: &mut HeaderMap) {
    let unfit = |name: &&HeaderName| {
        !matches!(
            HeaderKind::of(name),
            HeaderKind::Plain | HeaderKind::RequestId | HeaderKind::GrpcTimeout
        )
    };
    for name in trailers.keys().filter(unfit).cloned().collect::<Vec<_>>() {
        trailers.remove(name);
    }
}

/// Whether proxies use this header to vouch for their client: its address, scheme or certificate.
#[inline]
fn is_claim(name: &str) -> bool {
    match name.strip_prefix("x-") {
        Some(rest) => {
            ["forwarded-", "ssl-", "client-cert", "amzn-mtls-"]
                .iter()
                .any(|start| rest.starts_with(start))
                || matches!(
                    rest,
                    "real-ip"
                        | "client-ip"
                        | "cluster-client-ip"
                        | "original-forwarded-for"
                        | "forwarded"
                        | "envoy-external-address"
                        | "envoy-internal"
                        | "url-scheme"
                        | "scheme"
                        | "arr-clientcert"
                )
        }
        None => {
            name.starts_with("ssl-client-")
                || matches!(
                    name,
                    "forwarded"
                        | "forwarded-for"
                        | "client-ip"
                        | "true-client-ip"
                        | "cf-connecting-ip"
                        | "fastly-client-ip"
                        | "front-end-https"
                )
        }
    }
}
