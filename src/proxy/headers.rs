//! Which of a request's headers mean something to the proxy.

use http::{HeaderMap, HeaderName};

use crate::upstream::hop;

pub static X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HeaderKind {
    /// Passes as it is.
    Plain,
    Host,
    ContentLength,
    Cookie,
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
        match name.as_str() {
            "host" => Self::Host,
            "content-length" => Self::ContentLength,
            "cookie" => Self::Cookie,
            "expect" => Self::Expect,
            "x-request-id" => Self::RequestId,
            "connection" => Self::Connection,
            "te" => Self::Te,
            "transfer-encoding" => Self::TransferEncoding,
            "upgrade" => Self::Upgrade,
            "x-forwarded-for" => Self::ForwardedFor,
            "x-forwarded-proto" => Self::ForwardedProto,
            "x-forwarded-host" => Self::ForwardedHost,
            "forwarded" | "x-real-ip" => Self::Claim,
            _ if hop::is_hop_by_hop(name) => Self::Hop,
            text if text.starts_with(['r', 'x']) && is_reserved(text) => Self::Reserved,
            _ => Self::Plain,
        }
    }
}

impl HeaderKinds {
    pub fn of(headers: &HeaderMap) -> Self {
        Self(
            headers
                .keys()
                .fold(0, |bits, name| bits | 1 << HeaderKind::of(name) as u32),
        )
    }

    /// Whether every header but `Host` passes as it is.
    pub(super) fn is_plain(self) -> bool {
        self.0
            & !(1 << HeaderKind::Plain as u32
                | 1 << HeaderKind::Host as u32
                | 1 << HeaderKind::Cookie as u32)
            == 0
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
            HeaderKind::Plain | HeaderKind::RequestId
        )
    };
    for name in trailers.keys().filter(unfit).cloned().collect::<Vec<_>>() {
        trailers.remove(name);
    }
}

fn is_reserved(name: &str) -> bool {
    const GUARDED: [&str; 4] = [
        "x-forwarded-for",
        "x-forwarded-proto",
        "x-forwarded-host",
        "x-real-ip",
    ];
    name.starts_with("ringway-")
        || name.starts_with("ringway_")
        || name.contains('_') && GUARDED.contains(&&*name.replace('_', "-"))
}
