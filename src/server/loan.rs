//! Lends a socket to hyper, and watches its writes: hyper has no write timeout.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::socket::Socket;

#[derive(Default)]
pub struct Writes {
    /// The last write has to wait for the client.
    pub blocked: Cell<bool>,
    /// Set when bytes go out, for the lender to clear.
    pub progressed: Cell<bool>,
}

pub struct Loan<'a> {
    socket: &'a mut Socket,
    writes: &'a Writes,
}

impl Writes {
    pub fn lend<'a>(&'a self, socket: &'a mut Socket) -> TokioIo<Loan<'a>> {
        TokioIo::new(Loan {
            socket,
            writes: self,
        })
    }

    fn note(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.blocked.set(written.is_pending());
        self.progressed
            .update(|progressed| progressed || written.is_ready());
        written
    }
}

impl AsyncRead for Loan<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket).poll_read(cx, buf)
    }
}

impl AsyncWrite for Loan<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.writes
            .note(Pin::new(&mut *self.socket).poll_write(cx, buf))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.writes
            .note(Pin::new(&mut *self.socket).poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut *self.socket).poll_flush(cx);
        self.writes.blocked.set(flushed.is_pending());
        flushed
    }

    /// How the connection closes is the lender's choice.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
