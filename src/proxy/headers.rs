//! Which of a request's headers mean something to the proxy.

use http::{HeaderMap, HeaderName};

use crate::upstream::hop;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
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
    /// Any other hop-by-hop field.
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
pub struct Kinds(u16);

impl Kind {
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

impl Kinds {
    pub fn of(headers: &HeaderMap) -> Self {
        Self(
            headers
                .keys()
                .fold(0, |bits, name| bits | 1 << Kind::of(name) as u16),
        )
    }

    /// Whether every field but `Host` passes as it is.
    pub(super) fn is_plain(self) -> bool {
        self.0 & !(1 << Kind::Plain as u16 | 1 << Kind::Host as u16 | 1 << Kind::Cookie as u16) == 0
    }

    pub fn has(self, kind: Kind) -> bool {
        self.0 & 1 << kind as u16 != 0
    }
}

/// Leaves only the trailers that no server could mistake for framing or for our own word.
pub(super) fn scrub_trailers(trailers: &mut HeaderMap) {
    let unfit = |name: &&HeaderName| !matches!(Kind::of(name), Kind::Plain | Kind::RequestId);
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
