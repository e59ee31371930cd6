//! One request and its response, over either protocol.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;

use super::dial::Stream;
use super::failure::{Cause, Failure};
use super::head::ResponseHead;
use super::pipe::Pipe;
use super::upload::Upload;
use super::{http1, http2};

/// Dropping one that is unfinished cancels it upstream.
///
/// The request's body is lent to each poll, so that it is still the caller's if the attempt fails.
/// Once the head has come, `poll_send` and `poll_frame` may be called from different tasks.
pub struct Exchange(pub(super) Protocol);

pub(super) enum Protocol {
    Http1(Box<http1::Connection>),
    Http2(Box<http2::Stream>),
}

impl Exchange {
    /// Sends the request and waits for the final head, whose end-to-end headers replace what
    /// `headers` held.
    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        upload: &mut Upload,
        headers: &mut HeaderMap,
    ) -> Poll<Result<ResponseHead, Failure>> {
        match &mut self.0 {
            Protocol::Http1(connection) => connection.poll_head(cx, upload, headers),
            Protocol::Http2(stream) => stream.poll_head(cx, upload, headers),
        }
    }

    /// Sends what the head found unsent. `Ok` once all is sent or the upstream has stopped
    /// listening. It has no timeout until the response is finished, and must be polled again then.
    pub fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        upload: &mut Upload,
    ) -> Poll<Result<(), Cause>> {
        match &mut self.0 {
            Protocol::Http1(connection) => connection.poll_send(cx, upload),
            Protocol::Http2(stream) => stream.poll_send(cx, upload),
        }
    }

    /// The next frame of the response's body.
    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Cause>> {
        match &mut self.0 {
            Protocol::Http1(connection) => connection.poll_frame(cx),
            Protocol::Http2(stream) => stream.poll_frame(cx),
        }
    }

    /// Sends the rest of the request, and discards the response's body.
    pub async fn drain(&mut self, upload: &mut Upload) -> Result<(), Cause> {
        poll_fn(|cx| {
            while let Poll::Ready(Some(_)) = self.poll_frame(cx)? {}
            ready!(self.poll_send(cx, upload))?;
            match self.is_finished() {
                true => Poll::Ready(Ok(())),
                false => Poll::Pending,
            }
        })
        .await
    }

    /// Whether the rest of the response is better read with `poll_splice`.
    pub fn can_splice(&self) -> bool {
        matches!(&self.0, Protocol::Http1(connection) if connection.can_splice())
    }

    /// Moves the response's next bytes into `pipe`, which is empty, and says how many.
    pub fn poll_splice(
        &mut self,
        cx: &mut Context<'_>,
        pipe: &mut Pipe,
    ) -> Poll<Result<usize, Cause>> {
        match &mut self.0 {
            Protocol::Http1(connection) => connection.poll_splice(cx, pipe),
            Protocol::Http2(_) => Poll::Ready(Err(Cause::Closed(None))),
        }
    }

    /// Whether some of the request is still to be sent, and the upstream may take it.
    pub fn is_sending(&self) -> bool {
        match &self.0 {
            Protocol::Http1(connection) => connection.is_sending(),
            Protocol::Http2(stream) => stream.is_sending(),
        }
    }

    /// Whether the whole response has been read.
    pub fn is_finished(&self) -> bool {
        match &self.0 {
            Protocol::Http1(connection) => connection.is_finished(),
            Protocol::Http2(stream) => stream.is_finished(),
        }
    }

    /// Whether the upstream said that it closes the connection behind this response.
    pub fn is_last(&self) -> bool {
        matches!(&self.0, Protocol::Http1(connection) if connection.is_last())
    }

    /// After a 101: the connection, and the bytes that came behind the head.
    pub fn into_tunnel(self) -> Option<(Stream, Bytes)> {
        match self.0 {
            Protocol::Http1(connection) => Some(connection.into_tunnel()),
            Protocol::Http2(_) => None,
        }
    }
}
