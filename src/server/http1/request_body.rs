//! A request's body: from hyper, or for a long one, straight from the socket.
//!
//! Splicing an upload takes three steps, so that no byte overtakes one that hyper holds:
//!
//! 1. The upstream's sender offers a pipe when it asks for a chunk (`PipeOffered`).
//! 2. `HyperIo` gives hyper no more bytes. Once hyper asks for some, it holds none (`HyperStarved`).
//! 3. This takes hyper's last chunk, and from then on fills the pipe itself (`SpliceBegan`).

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use http_body::Body;
use hyper::body::Incoming;

use super::connection::Connection;
use super::state::{Event, Upload};
use crate::upstream::{Cause, Chunk, Pipe, Source};

/// Dropping it tells the connection that the upload has ended.
pub struct RequestBody {
    connection: Rc<Connection>,
    request_number: u32,
    /// `None` once it is spliced.
    incoming: Option<Incoming>,
    /// How much is still to come. A chunked body has no count until it has ended.
    left: Option<u64>,
    can_splice: bool,
}

impl RequestBody {
    pub fn new(connection: Rc<Connection>, incoming: Incoming, can_splice: bool) -> Self {
        Self {
            request_number: connection.request_number(),
            connection,
            left: incoming.size_hint().exact(),
            incoming: Some(incoming),
            can_splice,
        }
    }

    fn report(&self, event: Event) {
        if self.connection.request_number() == self.request_number {
            self.connection.report(event);
        }
    }

    /// Switches to the socket if hyper, which has just had nothing to give, holds no more.
    fn begin_splice(&mut self, cx: &mut Context<'_>, has_pipe: bool) -> bool {
        if has_pipe {
            self.report(Event::PipeOffered);
        }
        match self.connection.state().upload() {
            Some(Upload::SpliceWanted) => {
                let task = Some(cx.waker().clone());
                self.connection
                    .with_upload_link(|link| link.upload_task = task);
                false
            }
            Some(Upload::SpliceReady) => {
                self.report(Event::SpliceBegan);
                self.connection
                    .with_upload_link(|link| link.bypassed = self.incoming.take());
                true
            }
            _ => false,
        }
    }

    /// With no `pipe`, which a retry may lack, the bytes are read.
    fn poll_socket(
        &self,
        cx: &mut Context<'_>,
        pipe: Option<&mut Pipe>,
    ) -> Poll<Result<Chunk, Cause>> {
        let (left, socket) = (
            self.left.unwrap_or(0),
            &mut *self.connection.socket.borrow_mut(),
        );
        let polled = match (pipe, socket.tcp()) {
            (Some(pipe), Some(tcp)) => pipe.poll_fill(cx, tcp, left).map_ok(Chunk::Spliced),
            _ => socket.poll_read_up_to(cx, left).map_ok(Chunk::Data),
        };
        if polled.is_pending() {
            // A socket that is closed under a waiting task wakes nobody.
            let task = Some(cx.waker().clone());
            self.connection
                .with_upload_link(|link| link.upload_task = task);
        }
        polled.map(|read| {
            read.ok()
                .filter(|chunk| chunk.size() > 0)
                .ok_or(Cause::ClientBody)
        })
    }
}

impl Source for RequestBody {
    fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        pipe: Option<&mut Pipe>,
    ) -> Poll<Result<Option<Chunk>, Cause>> {
        let from_hyper = (self.incoming.as_mut()).map(|incoming| Pin::new(incoming).poll_frame(cx));
        let chunk = match from_hyper {
            Some(Poll::Ready(frame)) => Chunk::from_frame(frame)?,
            Some(Poll::Pending) if !self.begin_splice(cx, pipe.is_some()) => return Poll::Pending,
            _ => Some(ready!(self.poll_socket(cx, pipe))?),
        };
        self.connection.progressed.set(true);
        self.left = match &chunk {
            None | Some(Chunk::Trailers(_)) => Some(0),
            Some(chunk) => self.left.map(|left| left - chunk.size() as u64),
        };
        Poll::Ready(Ok(chunk))
    }

    fn is_end_stream(&self) -> bool {
        self.left == Some(0)
    }

    fn can_splice(&self) -> bool {
        self.can_splice
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        let is_whole = self.is_end_stream();
        self.report(Event::UploadEnded { is_whole });
        self.connection.wake_connection();
    }
}
