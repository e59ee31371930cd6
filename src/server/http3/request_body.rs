//! A request's body on an HTTP/3 stream.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};

use super::streams::OpenStream;
use super::transport::ReceiveHalf;
use crate::upstream::{Cause, Chunk, Pipe, Source};

/// How long a client may go on with an upload that nobody wants.
const LINGER: Duration = Duration::from_secs(2);

pub struct RequestBody {
    /// `None` once it has ended or failed.
    reader: Option<Reader>,
    /// Read to find out whether there is a body at all.
    first: Option<Chunk>,
}

struct Reader {
    stream: h3::server::RequestStream<ReceiveHalf, Bytes>,
    /// Of its `Content-Length`, which `h3` does not check.
    left: Option<u64>,
    is_past_data: bool,
    _open: Rc<OpenStream>,
}

impl RequestBody {
    pub fn new(
        stream: h3::server::RequestStream<ReceiveHalf, Bytes>,
        length: Option<u64>,
        open: Rc<OpenStream>,
    ) -> Self {
        let reader = Some(Reader {
            stream,
            left: length,
            is_past_data: false,
            _open: open,
        });
        Self {
            reader,
            first: None,
        }
    }

    /// Ready once the stream has ended or has brought something. Only before it is read.
    pub fn poll_begin(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Cause>> {
        self.poll_chunk(cx, None).map_ok(|chunk| self.first = chunk)
    }
}

impl Source for RequestBody {
    fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        _: Option<&mut Pipe>,
    ) -> Poll<Result<Option<Chunk>, Cause>> {
        if self.first.is_some() {
            return Poll::Ready(Ok(self.first.take()));
        }
        let Some(reader) = &mut self.reader else {
            return Poll::Ready(Err(Cause::ClientBody));
        };
        let chunk = ready!(reader.poll_next(cx));
        if !matches!(chunk, Ok(Some(Chunk::Data(_)))) {
            self.reader = None;
        }
        Poll::Ready(chunk)
    }

    fn is_end_stream(&self) -> bool {
        self.reader.is_none() && self.first.is_none()
    }
}

impl Drop for RequestBody {
    /// As on HTTP/2, the client gets time to read its response before it is told to stop sending.
    fn drop(&mut self) {
        let mut cx = Context::from_waker(Waker::noop());
        if let Some(mut rest) = self.reader.take()
            && rest.poll_discard(&mut cx).is_pending()
        {
            let discard = poll_fn(move |cx| rest.poll_discard(cx));
            tokio::task::spawn_local(async { tokio::time::timeout(LINGER, discard).await });
        }
    }
}

impl Reader {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Chunk>, Cause>> {
        if !self.is_past_data {
            let data = ready!(self.stream.poll_recv_data(cx)).map_err(|_| Cause::ClientBody)?;
            if let Some(data) = data.map(|mut data| data.copy_to_bytes(data.remaining())) {
                if let Some(left) = &mut self.left {
                    *left = (left.checked_sub(data.len() as u64)).ok_or(Cause::ClientBody)?;
                }
                return Poll::Ready(Ok(Some(Chunk::Data(data))));
            }
            self.is_past_data = true;
        }
        Poll::Ready(match ready!(self.stream.poll_recv_trailers(cx)) {
            Ok(trailers) if self.left <= Some(0) => Ok(trailers.map(Chunk::Trailers)),
            _ => Err(Cause::ClientBody),
        })
    }

    fn poll_discard(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while let Ok(Some(Chunk::Data(_))) = ready!(self.poll_next(cx)) {}
        Poll::Ready(())
    }
}
