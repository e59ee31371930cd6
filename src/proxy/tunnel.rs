//! Carries bytes both ways after a 101.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite};

use super::lease::Lease;
use super::visit::Visit;
use crate::upstream::http1::poll_read;
use crate::upstream::{Deadline, Stream};

pub struct Tunnel {
    pub(super) upstream: Stream,
    /// What came behind the 101.
    pub(super) early: Bytes,
    pub(super) timeout: Duration,
    pub(super) visit: Visit,
    pub(super) _lease: Lease,
}

/// One direction. It holds no buffer while it waits.
#[derive(Default)]
struct Half {
    unwritten: Bytes,
    carried: u64,
    has_ended: bool,
    is_done: bool,
}

impl Tunnel {
    /// Runs until both sides have closed, either fails, or both are silent for the timeout.
    pub async fn run(mut self: Box<Self>, client: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
        let mut up = Half::default();
        let mut down = Half {
            unwritten: std::mem::take(&mut self.early),
            ..Half::default()
        };
        let mut deadline = Deadline::default();
        let _ended: io::Result<()> = poll_fn(|cx| {
            let before = up.carried + down.carried;
            let sent = up.poll(cx, client, &mut self.upstream);
            let received = down.poll(cx, &mut self.upstream, client);
            self.visit
                .note(|record| (record.bytes_in, record.bytes_out) = (up.carried, down.carried));
            if sent?.is_ready() & received?.is_ready() {
                return Poll::Ready(Ok(()));
            }
            if up.carried + down.carried != before {
                deadline.restart();
            }
            deadline.poll(cx, self.timeout).map(Ok)
        })
        .await;
    }
}

impl Half {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut (impl AsyncRead + Unpin),
        to: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        while !self.is_done {
            let mut to = Pin::new(&mut *to);
            if !self.unwritten.is_empty() {
                let count = ready!(to.poll_write(cx, &self.unwritten))?;
                if count == 0 {
                    return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
                }
                self.unwritten.advance(count);
                self.carried += count as u64;
            } else if self.has_ended {
                ready!(to.poll_shutdown(cx))?;
                self.is_done = true;
            } else {
                self.unwritten = Bytes::new();
                ready!(to.as_mut().poll_flush(cx))?;
                self.unwritten = ready!(poll_read(from, cx))?;
                self.has_ended = self.unwritten.is_empty();
            }
        }
        Poll::Ready(Ok(()))
    }
}
