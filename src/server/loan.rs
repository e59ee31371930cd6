//! Lends a socket to hyper, and watches its writes: hyper has no write timeout.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use hyper_util::rt::TokioIo;
use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::socket::Socket;
use crate::proxy::Session;

/// Up to this size, pieces are joined: `send` takes a shorter way through the kernel than `writev`.
const JOIN_LIMIT: usize = 4096;

/// What the lender can see while hyper has the socket.
#[derive(Default)]
pub struct Watch {
    /// The last write has to wait for the client.
    pub blocked: Cell<bool>,
    /// Set when bytes go out, for the lender to clear.
    pub progressed: Cell<bool>,
    /// The client has closed behind a tapped upload, which hyper cannot see.
    pub hung_up: Cell<bool>,
    pub vigil: Cell<Vigil>,
}

/// Whether hyper may watch a fresh socket for the client's leaving.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Vigil {
    #[default]
    Unasked,
    /// Most replies come soon enough to save the trouble. The lender says when it is due.
    PutOff,
    Due,
}

pub struct Loan<'a> {
    socket: &'a mut Socket,
    session: &'a Session,
    watch: &'a Watch,
}

impl Watch {
    pub fn lend<'a>(&'a self, socket: &'a mut Socket, session: &'a Session) -> TokioIo<Loan<'a>> {
        TokioIo::new(Loan {
            socket,
            session,
            watch: self,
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
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self {
            socket,
            session,
            watch,
        } = self.get_mut();
        if let Some(tap) = session.tap.borrow().as_ref().filter(|tap| tap.is_on()) {
            if tap.left() == Some(0) {
                ready!(socket.poll_hang_up(cx));
                watch.hung_up.set(true);
                return Poll::Pending;
            }
            if socket.ahead.is_empty()
                && let Some(client) = socket.bare()
            {
                tap.fill(cx, client);
                return Poll::Pending;
            }
        }
        // Behind a last request, hyper reads only to see whether the client has left.
        let is_idle_read =
            session.is_closing.get() && !session.has_body.get() && session.active.get() > 0;
        if is_idle_read && socket.is_fresh() && watch.vigil.get() != Vigil::Due {
            watch.vigil.set(Vigil::PutOff);
            return Poll::Pending;
        }
        Pin::new(&mut **socket).poll_read(cx, buf)
    }
}

impl AsyncWrite for Loan<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let is_last = self.session.is_closing.get() && self.session.active.get() == 0;
        self.watch.note(self.socket.poll_send(cx, buf, is_last))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.session.over_tls || bufs.iter().map(|buf| buf.len()).sum::<usize>() > JOIN_LIMIT {
            return self
                .watch
                .note(Pin::new(&mut *self.socket).poll_write_vectored(cx, bufs));
        }
        let mut joined = SmallVec::<[u8; JOIN_LIMIT]>::new();
        bufs.iter().for_each(|buf| joined.extend_from_slice(buf));
        self.poll_write(cx, &joined)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut *self.socket).poll_flush(cx);
        self.watch.blocked.set(flushed.is_pending());
        flushed
    }

    /// How the connection closes is the lender's choice.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
