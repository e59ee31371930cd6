//! A client's socket, with or without TLS, from which bytes can be read ahead.

use std::future::poll_fn;
use std::io::{self, IoSlice, Read};
use std::net::Shutdown;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;

use crate::upstream::http1::{poll_read_head, poll_read_up_to};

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
    /// Not yet known to the event loop. A connection that brings its one request along and takes
    /// its response at once never needs to be.
    Unregistered(std::net::TcpStream),
    Plain(TcpStream),
    Tls(Box<TlsStream<Socket>>),
    /// It was taken away, or the event loop would not take it.
    Closed,
}

trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

impl Socket {
    pub fn plain(mut stream: std::net::TcpStream) -> Self {
        let mut first = [0; 2048];
        let count = stream.read(&mut first).unwrap_or(0);
        Self {
            transport: Transport::Unregistered(stream),
            ahead: Bytes::copy_from_slice(&first[..count]),
        }
    }

    pub fn tls(stream: TlsStream<Self>) -> Self {
        Self {
            transport: Transport::Tls(Box::new(stream)),
            ahead: Bytes::new(),
        }
    }

    pub fn closed() -> Self {
        Self {
            transport: Transport::Closed,
            ahead: Bytes::new(),
        }
    }

    pub fn is_unregistered(&self) -> bool {
        matches!(self.transport, Transport::Unregistered(_))
    }

    /// Adds the next bytes to `ahead`, and says whether there were any before the stream ended.
    pub fn poll_ahead(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        self.poll_more(cx).map(|more| more.unwrap_or(false))
    }

    /// The next bytes, at most `most` of them, or none at the end of the stream.
    pub fn poll_read_up_to(&mut self, cx: &mut Context<'_>, most: u64) -> Poll<io::Result<Bytes>> {
        poll_read_up_to(self, cx, usize::try_from(most).unwrap_or(usize::MAX))
    }

    /// Some clients send a line break behind a body, and that begins no request.
    pub fn skip_line_breaks(&mut self) {
        let is_break = |byte: &&u8| matches!(byte, b'\r' | b'\n');
        self.ahead
            .advance(self.ahead.iter().take_while(is_break).count());
    }

    /// Ready if the client closes without sending anything more. With `half_close`, only a reset
    /// counts, since a close looks just like the end of the client's sending.
    pub fn poll_hang_up(&mut self, cx: &mut Context<'_>, half_close: bool) -> Poll<()> {
        let has_left = self.ahead.is_empty()
            && match ready!(self.poll_more(cx)) {
                Ok(true) => false,
                Ok(false) => !half_close,
                // An end without TLS's goodbye.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => !half_close,
                Err(_) => true,
            };
        if has_left {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    /// The protocol that the TLS handshake agreed on, if any.
    pub fn alpn(&self) -> Option<&[u8]> {
        match &self.transport {
            Transport::Tls(stream) => stream.get_ref().1.alpn_protocol(),
            _ => None,
        }
    }

    /// The socket itself, unless TLS is in between.
    pub fn tcp(&mut self) -> Option<&TcpStream> {
        self.register();
        match &self.transport {
            Transport::Plain(stream) => Some(stream),
            _ => None,
        }
    }

    /// The last bytes wait for the close, so that one packet carries both.
    pub fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        bytes: &[u8],
        is_last: bool,
    ) -> Poll<io::Result<usize>> {
        if is_last && let Some(socket) = self.raw() {
            match socket.send_with_flags(bytes, HOLD_BACK) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => return Poll::Ready(sent),
            }
        }
        Pin::new(self).poll_write(cx, bytes)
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
        if let Some(socket) = self.raw() {
            let _ = socket.shutdown(Shutdown::Write);
            return;
        }
        let _ = Box::pin(timeout(LINGER, self.shutdown())).await;
    }

    /// Closes while the client may still be sending. Unread bytes would make the kernel reset the
    /// connection, and the client would lose the response.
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
        if let Transport::Tls(stream) = &self.transport {
            stream.get_ref().0.reset();
        } else if let Some(socket) = self.raw() {
            let _ = socket.set_linger(Some(Duration::ZERO));
        }
    }

    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<bool>> {
        let bytes = ready!(poll_read_head(&mut self.stream()?, cx))?;
        let has_more = !bytes.is_empty();
        self.ahead = join(std::mem::take(&mut self.ahead), bytes);
        Poll::Ready(Ok(has_more))
    }

    fn raw(&self) -> Option<SockRef<'_>> {
        match &self.transport {
            Transport::Unregistered(stream) => Some(stream.into()),
            Transport::Plain(stream) => Some(stream.into()),
            _ => None,
        }
    }

    fn register(&mut self) {
        if self.is_unregistered()
            && let Transport::Unregistered(stream) =
                std::mem::replace(&mut self.transport, Transport::Closed)
        {
            self.transport =
                TcpStream::from_std(stream).map_or(Transport::Closed, Transport::Plain);
        }
    }

    #[inline]
    fn stream(&mut self) -> io::Result<Pin<&mut dyn Stream>> {
        self.register();
        match &mut self.transport {
            Transport::Plain(stream) => Ok(Pin::new(stream)),
            Transport::Tls(stream) => Ok(Pin::new(&mut **stream)),
            _ => Err(io::ErrorKind::NotConnected.into()),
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
            return this.stream()?.poll_read(cx, buf);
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
        self.get_mut().stream()?.poll_write(cx, buf)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().stream()?.poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut self.get_mut().transport {
            Transport::Tls(stream) => Pin::new(stream).poll_flush(cx),
            _ => Poll::Ready(Ok(())),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().stream()?.poll_shutdown(cx)
    }
}
