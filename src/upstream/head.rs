//! The heads of a request and of a response, whichever protocol carries them.

use std::borrow::Cow;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, TE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::hop;

/// The most headers in one head or one set of trailers, in either direction.
pub const MAX_HEADERS: usize = 256;

/// A request as the upstream should see it, read without being built first.
pub trait RequestHead {
    fn method(&self) -> &Method;

    /// In origin form, or `*`.
    fn target(&self) -> Cow<'_, str>;

    fn host(&self) -> Option<&[u8]>;

    /// Every end-to-end header but `Host` and a body's `Content-Length`. Values hold no CR or LF.
    fn headers(&self, header: impl FnMut(&HeaderName, &[u8]));

    /// The protocols to offer in `Upgrade`.
    fn upgrade(&self) -> Option<&HeaderValue> {
        None
    }

    fn accepts_trailers(&self) -> bool {
        false
    }

    /// Whether the client holds its body back until it hears `100 Continue`.
    fn expects_continue(&self) -> bool {
        false
    }
}

/// A head that is sent as it stands.
#[derive(Clone, Debug)]
pub struct OwnedHead {
    pub method: Method,
    pub target: String,
    pub headers: HeaderMap,
}

#[derive(Debug, PartialEq, Eq)]
pub struct ResponseHead {
    pub status: StatusCode,
    /// Only if it is not the usual one.
    pub reason: Option<Bytes>,
}

impl OwnedHead {
    /// About how much memory it holds.
    pub fn size(&self) -> usize {
        let size = |(name, value): (&HeaderName, &HeaderValue)| name.as_str().len() + value.len();
        self.target.len() + self.headers.iter().map(size).sum::<usize>()
    }

    /// A copy of `head` that offers no upgrade and waits for no `100 Continue`.
    pub fn of(head: &impl RequestHead) -> Self {
        let mut headers = HeaderMap::new();
        let mut add = |name: &HeaderName, value: &[u8]| {
            if let Ok(value) = HeaderValue::from_bytes(value) {
                headers.append(name, value);
            }
        };
        head.headers(&mut add);
        if let Some(host) = head.host() {
            add(&HOST, host);
        }
        if head.accepts_trailers() {
            add(&TE, b"trailers");
        }
        Self {
            method: head.method().clone(),
            target: head.target().into_owned(),
            headers,
        }
    }
}

impl RequestHead for OwnedHead {
    fn method(&self) -> &Method {
        &self.method
    }

    fn target(&self) -> Cow<'_, str> {
        Cow::from(&self.target)
    }

    fn host(&self) -> Option<&[u8]> {
        self.headers.get(HOST).map(|host| host.as_bytes())
    }

    fn headers(&self, mut header: impl FnMut(&HeaderName, &[u8])) {
        for (name, value) in &self.headers {
            let framing = name == CONTENT_LENGTH && value != "0";
            if name != HOST && !framing && !hop::is_hop_by_hop(name) {
                header(name, value.as_bytes());
            }
        }
    }

    fn accepts_trailers(&self) -> bool {
        self.headers.contains_key(TE)
    }
}
