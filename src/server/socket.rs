//! A client's socket, with or without TLS, from which bytes can be read ahead.

use std::future::poll_fn;
use std::io::{self, IoSlice, Read};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;

use crate::upstream::http1::poll_read_head;
use crate::upstream::poll_io;

/// How long a closing connection waits for the client: for its next bytes, and in all.
const LINGER: Duration = Duration::from_secs(2);
const MAX_LINGER: Duration = Duration::from_secs(30);

#[cfg(target_os = "linux")]
const HOLD_BACK: i32 = libc::MSG_MORE | libc::MSG_NOSIGNAL;
#[cfg(not(target_os = "linux"))]
const HOLD_BACK: i32 = 0;

pub struct Socket {
    transport: Transport,
    /// Read from the transport, and given out again before anything new.
    pub ahead: Bytes,
}

enum Transport {
    Plain(TcpStream),
    Tls(Box<TlsStream<Socket>>),
}

macro_rules! delegate {
    ($transport:expr, $stream:ident => $call:expr) => {
        match $transport {
            Transport::Plain($stream) => $call,
            Transport::Tls($stream) => $call,
        }
    };
}

impl Socket {
    pub fn plain(mut stream: std::net::TcpStream) -> io::Result<Self> {
        // The first bytes are often there already, which saves a timer and a turn of the event loop.
        let mut first = [0; 2048];
        let count = stream.read(&mut first).unwrap_or(0);
        Ok(Self {
            transport: Transport::Plain(TcpStream::from_std(stream)?),
            ahead: Bytes::copy_from_slice(&first[..count]),
        })
    }

    pub fn tls(stream: TlsStream<Self>) -> Self {
        Self {
            transport: Transport::Tls(Box::new(stream)),
            ahead: Bytes::new(),
        }
    }

    /// Adds the next bytes to `ahead`, and says whether there were any before the stream ended.
    pub fn poll_ahead(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let bytes = ready!(delegate!(&mut self.transport, stream => poll_read_head(stream, cx)))
            .unwrap_or_default();
        let has_more = !bytes.is_empty();
        self.ahead = join(std::mem::take(&mut self.ahead), bytes);
        Poll::Ready(has_more)
    }

    /// Ready if the client closes without sending anything more.
    pub fn poll_hang_up(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.ahead.is_empty() && !ready!(self.poll_ahead(cx)) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    /// The socket itself, unless TLS is in between.
    pub fn bare(&self) -> Option<&TcpStream> {
        match &self.transport {
            Transport::Plain(stream) => Some(stream),
            Transport::Tls(_) => None,
        }
    }

    /// The last bytes wait for the close, so that one packet carries both.
    pub fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        bytes: &[u8],
        is_last: bool,
    ) -> Poll<io::Result<usize>> {
        match self.bare() {
            Some(stream) if is_last => poll_io(cx, stream, Interest::WRITABLE, || {
                SockRef::from(stream).send_with_flags(bytes, HOLD_BACK)
            }),
            _ => Pin::new(self).poll_write(cx, bytes),
        }
    }

    /// Puts back bytes that were given out.
    pub fn unread(&mut self, bytes: &[u8]) {
        self.ahead = join(
            Bytes::copy_from_slice(bytes),
            std::mem::take(&mut self.ahead),
        );
    }

    /// Sends what was held back, and says goodbye where TLS asks for it.
    pub async fn close(&mut self) {
        let _ = match &mut self.transport {
            Transport::Plain(stream) => Ok(stream.shutdown().await),
            Transport::Tls(stream) => Box::pin(timeout(LINGER, stream.shutdown())).await,
        };
    }

    /// Closes while the client may still be sending. Unread bytes would make the kernel reset the
    /// connection, and the client would lose the reply.
    pub async fn linger(&mut self) {
        let discard = async {
            let _ = self.shutdown().await;
            while let Ok(true) = timeout(LINGER, poll_fn(|cx| self.poll_ahead(cx))).await {
                self.ahead = Bytes::new();
            }
        };
        let _ = Box::pin(timeout(MAX_LINGER, discard)).await;
    }

    /// Makes dropping the socket a reset, which discards what the client has not taken.
    pub fn reset(&self) {
        match &self.transport {
            Transport::Plain(stream) => drop(stream.set_zero_linger()),
            Transport::Tls(stream) => stream.get_ref().0.reset(),
        }
    }
}

fn join(first: Bytes, second: Bytes) -> Bytes {
    if first.is_empty() {
        return second;
    }
    let mut joined = BytesMut::from(first);
    joined.extend_from_slice(&second);
    joined.freeze()
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.ahead.is_empty() {
            return delegate!(&mut this.transport, stream => Pin::new(stream).poll_read(cx, buf));
        }
        let count = this.ahead.len().min(buf.remaining());
        buf.put_slice(&this.ahead[..count]);
        if count == this.ahead.len() {
            this.ahead = Bytes::new();
        } else {
            this.ahead.advance(count);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        delegate!(&mut self.get_mut().transport, stream => Pin::new(stream).poll_write(cx, buf))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        delegate!(&mut self.get_mut().transport, stream => Pin::new(stream).poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(&mut self.get_mut().transport, stream => Pin::new(stream).poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(&mut self.get_mut().transport, stream => Pin::new(stream).poll_shutdown(cx))
    }
}
