//! Lends a socket to hyper, while the lender can still look at it between polls.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::socket::Socket;
use crate::proxy::Session;

/// Up to this size, pieces are joined: `send` takes a shorter way through the kernel than `writev`.
const JOIN_LIMIT: usize = 4096;

/// hyper gets a reference to this.
pub struct Loan<'a> {
    pub socket: RefCell<&'a mut Socket>,
    session: &'a Session,
    /// The last write has to wait for the client, for which hyper has no timeout.
    pub blocked: Cell<bool>,
    /// Set when bytes go out, for the lender to clear.
    pub progressed: Cell<bool>,
}

impl<'a> Loan<'a> {
    pub fn new(socket: &'a mut Socket, session: &'a Session) -> Self {
        Self {
            socket: socket.into(),
            session,
            blocked: false.into(),
            progressed: false.into(),
        }
    }

    fn write(
        &self,
        write: impl FnOnce(&mut Socket) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let written = write(&mut self.socket.borrow_mut());
        self.blocked.set(written.is_pending());
        self.progressed
            .update(|progressed| progressed || written.is_ready());
        written
    }
}

impl AsyncRead for &Loan<'_> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let socket = &mut **self.socket.borrow_mut();
        // What was read ahead of the tap is the body's, and what was read behind it is not.
        if let Some(tap) = self.session.tap.borrow().as_ref().filter(|tap| tap.is_on())
            && (tap.has_flowed() || socket.ahead.is_empty())
            && let Some(client) = socket.bare()
        {
            tap.fill(cx, client);
            return Poll::Pending;
        }
        Pin::new(socket).poll_read(cx, buf)
    }
}

impl AsyncWrite for &Loan<'_> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let is_last = self.session.is_closing.get() && self.session.active.get() == 0;
        self.write(|socket| socket.poll_send(cx, buf, is_last))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.session.over_tls || bufs.iter().map(|buf| buf.len()).sum::<usize>() > JOIN_LIMIT {
            return self.write(|socket| Pin::new(socket).poll_write_vectored(cx, bufs));
        }
        let mut joined = SmallVec::<[u8; JOIN_LIMIT]>::new();
        bufs.iter().for_each(|buf| joined.extend_from_slice(buf));
        self.poll_write(cx, &joined)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut **self.socket.borrow_mut()).poll_flush(cx);
        self.blocked.set(flushed.is_pending());
        flushed
    }

    /// How the connection closes is the lender's choice.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
