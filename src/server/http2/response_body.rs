//! A response's body on an HTTP/2 stream.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Buf, Bytes};
use h2::Reason;
use http_body::Frame;

use super::connection::Connection;
use super::stream::Stream;
use crate::proxy::Body;

pub struct ResponseBody {
    stream: Rc<Stream>,
    /// After a failure, the code to reset the stream with.
    body: Result<Body, Reason>,
    send_timeout: Duration,
}

/// A piece of a body. `h2` drops it once it is written, which is how the connection finds out.
pub struct Data {
    bytes: Bytes,
    connection: Rc<Connection>,
}

impl ResponseBody {
    pub fn new(stream: Rc<Stream>, body: Body, send_timeout: Duration) -> Self {
        stream.wait_for_client(send_timeout);
        Self {
            stream,
            body: Ok(body),
            send_timeout,
        }
    }

    fn track(&self, bytes: Bytes) -> Data {
        let connection = self.stream.connection.clone();
        connection.data_queued(self.send_timeout);
        Data { bytes, connection }
    }
}

impl http_body::Body for ResponseBody {
    type Data = Data;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Data>, h2::Error>>> {
        let polled = match &mut self.body {
            Ok(body) => body.poll_frame(cx),
            Err(reason) => return Poll::Ready(Some(Err((*reason).into()))),
        };
        match polled {
            Poll::Pending => {
                self.stream.wait_for_upstream();
                Poll::Pending
            }
            Poll::Ready(Ok(frame)) => {
                self.stream.wait_for_client(self.send_timeout);
                Poll::Ready(frame.map(|frame| Ok(frame.map_data(|bytes| self.track(bytes)))))
            }
            Poll::Ready(Err(cause)) => {
                // A reset discards what is queued, so let the connection write that first.
                self.body = Err(cause.reset_code().unwrap_or(Reason::INTERNAL_ERROR));
                cx.waker().wake_by_ref();
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_ok_and(Body::is_end_stream)
    }
}

impl Buf for Data {
    fn remaining(&self) -> usize {
        self.bytes.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.bytes.chunk()
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}

impl Drop for Data {
    fn drop(&mut self) {
        self.connection.data_sent();
    }
}
