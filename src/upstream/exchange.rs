//! One request and its reply, over either protocol.

use std::borrow::Cow;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use http_body::Frame;

use super::{Cause, Failure, Pipe, Stream, Upload, http1, http2};

/// The most headers in one head or one set of trailers, in either direction.
pub const MAX_HEADERS: usize = 256;

/// A request as the upstream should see it, read without being built first.
pub trait RequestHead {
    fn method(&self) -> &Method;

    /// In origin form, or `*`.
    fn target(&self) -> Cow<'_, str>;

    fn host(&self) -> Option<&[u8]>;

    /// Every end-to-end field but `Host` and a body's `Content-Length`. Values hold no CR or LF.
    fn headers(&self, field: impl FnMut(&HeaderName, &[u8]));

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

/// The pool's settings that bear on one exchange.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub connect_timeout: Duration,
    pub response_timeout: Duration,
    pub stream_timeout: Duration,
    pub max_header_size: usize,
    pub title_case: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct ResponseHead {
    pub status: StatusCode,
    /// Only if it is not the usual one.
    pub reason: Option<Bytes>,
}

/// Dropping one that is unfinished cancels it upstream.
///
/// The request's body is passed to each poll, so that it keeps flowing while the reply is read
/// and is still the caller's if the attempt fails.
#[derive(Debug)]
pub struct Exchange(pub(super) Kind);

#[derive(Debug)]
pub(super) enum Kind {
    Http1(Box<http1::Connection>),
    Http2(Box<http2::Call>),
}

impl Exchange {
    /// Waits for the final head, whose end-to-end headers replace what `headers` held. A failure
    /// that allows a retry leaves `headers` as it was.
    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        upload: &mut Upload,
        headers: &mut HeaderMap,
    ) -> Poll<Result<ResponseHead, Failure>> {
        match &mut self.0 {
            Kind::Http1(connection) => connection.poll_head(cx, upload, headers),
            Kind::Http2(call) => call.poll_head(cx, upload, headers),
        }
    }

    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        upload: &mut Upload,
    ) -> Poll<Result<Option<Frame<Bytes>>, Cause>> {
        match &mut self.0 {
            Kind::Http1(connection) => connection.poll_frame(cx, upload),
            Kind::Http2(call) => call.poll_frame(cx, upload),
        }
    }

    /// Whether the rest of the reply is better read with `poll_pipe`.
    pub fn can_pipe(&self) -> bool {
        matches!(&self.0, Kind::Http1(connection) if connection.can_pipe())
    }

    /// Moves the reply's next bytes into `pipe`, which is empty.
    pub fn poll_pipe(&mut self, cx: &mut Context<'_>, pipe: &mut Pipe) -> Poll<Result<(), Cause>> {
        match &mut self.0 {
            Kind::Http1(connection) => connection.poll_pipe(cx, pipe),
            Kind::Http2(_) => Poll::Ready(Err(Cause::Closed(None))),
        }
    }

    /// Whether its connection was opened for it.
    pub fn is_first(&self) -> bool {
        match &self.0 {
            Kind::Http1(connection) => connection.is_first(),
            Kind::Http2(call) => call.is_first(),
        }
    }

    /// Whether the whole reply has been read.
    pub fn is_finished(&self) -> bool {
        match &self.0 {
            Kind::Http1(connection) => connection.is_finished(),
            Kind::Http2(call) => call.is_finished(),
        }
    }

    /// After a 101: the connection, and the bytes that came behind the head.
    pub fn into_tunnel(self) -> Option<(Stream, Bytes)> {
        match self.0 {
            Kind::Http1(connection) => Some(connection.into_tunnel()),
            Kind::Http2(_) => None,
        }
    }
}
