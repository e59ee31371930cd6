//! A response's body as hyper reads it. A long one is taken away from hyper, to be spliced.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Version;
use http_body::Frame;

use super::connection::{Connection, Handover};
use super::state::{Close, Event, Upload};
use crate::proxy::Body;
use crate::upstream::Pipe;

/// hyper drops it once it has all of it, which tells the connection that the response has ended.
pub struct ResponseBody {
    pub connection: Rc<Connection>,
    /// `None` once it is handed over or has failed. hyper then waits, until it is dropped.
    pub body: Option<Body>,
    /// The request's.
    pub version: Version,
    pub can_splice: bool,
}

impl ResponseBody {
    fn hand_over_if_long(&mut self) {
        if self.can_splice
            && self.body.as_ref().is_some_and(Body::can_splice)
            && self
                .connection
                .state()
                .upload()
                .is_some_and(Upload::is_whole)
            && let Some(pipe) = Pipe::acquire()
            && let Some(body) = self.body.take()
        {
            (self.connection.handover).set(Some(Box::new(Handover::Splice(body, pipe))));
            self.connection.report(Event::ResponseIsLong);
        }
    }

    /// Giving hyper the error would make it drop what it has buffered, perhaps even the head.
    fn cut(&mut self) {
        self.body = None;
        // An HTTP/1.0 response may end with its connection, so only a reset shows a cut.
        let is_old = self.version == Version::HTTP_10;
        (self.connection).report(Event::ResponseCut(if is_old {
            Close::Reset
        } else {
            Close::Abort
        }));
    }
}

impl http_body::Body for ResponseBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        self.hand_over_if_long();
        let Some(body) = &mut self.body else {
            return Poll::Pending;
        };
        match ready!(body.poll_frame(cx)) {
            Ok(frame) => Poll::Ready(frame.map(Ok)),
            Err(_) => {
                self.cut();
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_some_and(Body::is_end_stream)
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        if self.body.is_some() {
            self.connection.report(Event::ResponseEnded);
        }
    }
}
