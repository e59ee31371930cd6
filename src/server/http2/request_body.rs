//! A request's body on an HTTP/2 stream.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http_body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::stream::Stream;
use crate::upstream::{Cause, Chunk, Pipe, Source};

/// How long a client may go on with an upload that nobody wants.
const LINGER: Duration = Duration::from_secs(2);

pub struct RequestBody {
    stream: Rc<Stream>,
    /// `None` once it has ended or failed.
    incoming: Option<Incoming>,
}

impl RequestBody {
    pub fn new(stream: Rc<Stream>, incoming: Incoming) -> Self {
        let incoming = Some(incoming);
        Self { stream, incoming }
    }
}

impl Source for RequestBody {
    fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        _: Option<&mut Pipe>,
    ) -> Poll<Result<Option<Chunk>, Cause>> {
        let Some(incoming) = &mut self.incoming else {
            return Poll::Ready(Err(Cause::ClientBody));
        };
        let chunk = Chunk::from_frame(ready!(Pin::new(&mut *incoming).poll_frame(cx)));
        if incoming.is_end_stream() || !matches!(chunk, Ok(Some(Chunk::Data(_)))) {
            self.incoming = None;
        }
        self.stream.progressed();
        Poll::Ready(chunk)
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_none()
    }
}

impl Drop for RequestBody {
    /// RFC 9113, 8.1 lets us reset a stream behind its response, but some clients (curl 7.88) then
    /// discard the response, so they get time to read it.
    fn drop(&mut self) {
        if let Some(mut rest) = self.incoming.take() {
            let discard = async move { while let Some(Ok(_)) = rest.frame().await {} };
            tokio::task::spawn_local(async { tokio::time::timeout(LINGER, discard).await });
        }
    }
}
