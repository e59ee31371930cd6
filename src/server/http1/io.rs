//! The socket as hyper sees it.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connection::Connection;
use super::state::{Close, Event, State, Then, Upload};
use crate::server::socket::Socket;

/// Up to this size, pieces are joined: `send` takes a shorter way through the kernel than `writev`.
const JOIN_LIMIT: usize = 4096;

/// hyper gets a reference to this, so that its driver can see what became of its writes.
pub struct HyperIo<'a> {
    connection: &'a Connection,
    /// The last write has to wait for the client, for which hyper has no timeout.
    pub is_blocked: Cell<bool>,
    /// The status with which hyper tried to refuse a head. Its own refusals give no reason, so
    /// they are not sent.
    pub refusal: Cell<Option<[u8; 3]>>,
}

impl<'a> HyperIo<'a> {
    pub fn new(connection: &'a Connection) -> Self {
        Self {
            connection,
            is_blocked: false.into(),
            refusal: None.into(),
        }
    }

    fn write(
        &self,
        first: &[u8],
        write: impl FnOnce(&mut Socket) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        // With no request under way, all that hyper can be writing is its refusal of a head.
        if let State::ReadingHead(_) = self.connection.state() {
            let status = first.get("HTTP/1.1 ".len()..).and_then(<[u8]>::first_chunk);
            self.refusal.update(|earlier| earlier.or(status.copied()));
            return Poll::Ready(Ok(first.len()));
        }
        let written = write(&mut self.connection.socket.borrow_mut());
        self.is_blocked.set(written.is_pending());
        if written.is_ready() {
            self.connection.progressed.set(true);
        }
        written
    }
}

impl AsyncRead for &HyperIo<'_> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (connection, state) = (self.connection, self.connection.state());
        let socket = &mut *connection.socket.borrow_mut();
        // What was read ahead is part of the body, and must go before any that is spliced.
        let wants_splice = state.upload() == Some(Upload::SpliceWanted);
        if state.hyper_may_read() || (wants_splice && !socket.ahead.is_empty()) {
            return Pin::new(socket).poll_read(cx, buf);
        }
        if wants_splice {
            connection.report(Event::HyperStarved);
            connection.wake_upload();
        }
        Poll::Pending
    }
}

impl AsyncWrite for &HyperIo<'_> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let is_last = self.connection.state() == State::Flushing(Then::Close(Close::Graceful));
        self.write(buf, |socket| socket.poll_send(cx, buf, is_last))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let size: usize = bufs.iter().map(|buf| buf.len()).sum();
        if size > JOIN_LIMIT || self.connection.client.is_tls() {
            let first = bufs.first().map_or(&[][..], |buf| buf);
            return self.write(first, |socket| {
                Pin::new(socket).poll_write_vectored(cx, bufs)
            });
        }
        let mut joined = SmallVec::<[u8; JOIN_LIMIT]>::new();
        bufs.iter().for_each(|buf| joined.extend_from_slice(buf));
        self.poll_write(cx, &joined)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper calls this whenever it has written all that it had.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut *self.connection.socket.borrow_mut()).poll_flush(cx);
        self.is_blocked.set(flushed.is_pending());
        if let Poll::Ready(Ok(())) = flushed {
            self.connection.report(Event::Flushed);
        }
        flushed
    }

    /// How the connection closes is for its state to say.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
