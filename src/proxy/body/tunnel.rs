//! Carries bytes both ways after a 101.

use std::any::Any;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite};

use super::relay::Relay;
use crate::proxy::in_flight::InFlight;
use crate::proxy::log_record::LogRecord;
use crate::upstream::http1::poll_read;
use crate::upstream::{Deadline, Stream};

pub struct Tunnel {
    upstream: Stream,
    /// What came behind the 101.
    early: Bytes,
    timeout: Duration,
    log: Option<Rc<LogRecord>>,
    in_flight: InFlight,
    _held: Option<Rc<dyn Any>>,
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
    pub(super) fn new(
        relay: Relay,
        timeout: Duration,
        log: Option<Rc<LogRecord>>,
        held: Option<Rc<dyn Any>>,
    ) -> Option<Self> {
        let (upstream, early) = relay.exchange.into_tunnel()?;
        Some(Self {
            upstream,
            early,
            timeout,
            log,
            in_flight: relay.in_flight,
            _held: held,
        })
    }

    /// Runs until both sides have closed, either fails, or both are silent for the timeout.
    pub async fn run(mut self, client: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
        let mut up = Half::default();
        let mut down = Half {
            unwritten: std::mem::take(&mut self.early),
            ..Half::default()
        };
        let mut deadline = Deadline::default();
        let _ended: io::Result<()> = poll_fn(|cx| {
            let before = (up.carried, down.carried);
            let sent = up.poll(cx, client, &mut self.upstream);
            let received = down.poll(cx, &mut self.upstream, client);
            let moved = (up.carried - before.0, down.carried - before.1);
            let counters = self.in_flight.upstream.counters();
            counters.sent_bytes.add(moved.0);
            counters.received_bytes.add(moved.1);
            if let Some(log) = &self.log {
                log.note(|outcome| {
                    outcome.bytes_in += moved.0;
                    outcome.bytes_out += moved.1;
                });
            }
            if sent?.is_ready() & received?.is_ready() {
                return Poll::Ready(Ok(()));
            }
            if moved != (0, 0) {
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
