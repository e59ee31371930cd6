//! Gathers an HTTP/2 connection's small frames into one write.
//!
//! `h2` writes and flushes each DATA frame by itself, which costs a TLS record and a system call
//! for every response. Here its flushes do nothing, and the connection's task flushes once after each poll.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::server::socket::Socket;

/// A write of this size is not worth copying.
const LARGE: usize = 8 * 1024;
const MAX_GATHERED: usize = 32 * 1024;

/// hyper gets a reference to this.
pub struct BatchedIo<'a> {
    socket: RefCell<&'a mut Socket>,
    gathered: RefCell<BytesMut>,
    /// Set when bytes go out, for the connection's task to clear.
    pub progressed: Cell<bool>,
}

impl<'a> BatchedIo<'a> {
    pub fn new(socket: &'a mut Socket) -> Self {
        Self {
            socket: socket.into(),
            gathered: RefCell::default(),
            progressed: false.into(),
        }
    }

    /// Sends all that was gathered, after which it holds no buffer.
    pub fn poll_send(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let gathered = &mut *self.gathered.borrow_mut();
        while !gathered.is_empty() {
            match ready!(self.poll_pass(cx, &[IoSlice::new(gathered)]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => gathered.advance(count),
            }
        }
        *gathered = BytesMut::new();
        Pin::new(&mut **self.socket.borrow_mut()).poll_flush(cx)
    }

    fn poll_pass(&self, cx: &mut Context<'_>, bufs: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let written =
            ready!(Pin::new(&mut **self.socket.borrow_mut()).poll_write_vectored(cx, bufs));
        self.progressed.set(true);
        Poll::Ready(written)
    }
}

impl AsyncRead for &BatchedIo<'_> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut **self.socket.borrow_mut()).poll_read(cx, buf)
    }
}

impl AsyncWrite for &BatchedIo<'_> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let length: usize = bufs.iter().map(|buf| buf.len()).sum();
        if length >= LARGE || self.gathered.borrow().len() + length > MAX_GATHERED {
            ready!(self.poll_send(cx))?;
        }
        if length >= LARGE {
            return self.poll_pass(cx, bufs);
        }
        let mut gathered = self.gathered.borrow_mut();
        if gathered.capacity() == 0 {
            gathered.reserve(MAX_GATHERED);
        }
        bufs.iter().for_each(|buf| gathered.extend_from_slice(buf));
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// How the connection closes is for its task to say.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_send(cx)
    }
}
