//! One client connection, from accept to close.
//!
//! hyper holds 16 KiB for an HTTP/1 connection, so it has one only while requests are coming. In
//! between, the connection is parked here with no buffer, under our own idle and header timeouts.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Buf;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::accept::Accepted;
use super::census::Place;
use super::http1::{self, End};
use super::socket::Socket;
use super::worker::Local;
use super::{http2, preamble};
use crate::config::Limits;
use crate::proxy::Session;
use crate::telemetry::stats::Refusal;
use crate::upstream::Deadline;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

const HEAD_TIMED_OUT: &[u8] =
    b"HTTP/1.1 408 Request Timeout\r\nconnection: close\r\ncontent-length: 0\r\n\
    proxy-status: ringway; error=http_request_error\r\n\r\n";

/// How long a new connection has for its first bytes once shutdown has begun.
const DRAIN_GRACE: Duration = Duration::from_millis(500);

/// Counts a connection until it is dropped, even by a panic.
struct Counted {
    local: Rc<Local>,
    place: Place,
}

struct Connection {
    socket: Socket,
    session: Rc<Session>,
    /// Runs from the end of the last request, and again from the first byte of the next.
    deadline: Deadline,
    /// No request has come yet.
    is_new: bool,
    /// Part of a head has.
    has_begun: bool,
}

pub fn spawn(local: &Rc<Local>, accepted: Accepted) {
    let counted = Counted::new(local.clone(), accepted.place);
    tokio::task::spawn_local(async move {
        let _enrolment = counted.local.drain.enrol().await;
        if let Some(mut connection) = Connection::open(&counted, accepted).await {
            connection.serve().await;
        }
    });
}

impl Connection {
    async fn open(counted: &Counted, accepted: Accepted) -> Option<Self> {
        let (worker, settings) = (&counted.local.worker, &accepted.settings);
        let mut opened = (Socket::plain(accepted.stream), accepted.peer);
        if settings.proxy_protocol || settings.tls.is_some() {
            opened = Box::pin(async {
                let (mut deadline, mut grace) = (Deadline::default(), Deadline::default());
                let limit = worker.view().snapshot.config.limits.header_timeout;
                let expiry = poll_fn(|cx| match worker.draining.get() {
                    true => grace.poll(cx, DRAIN_GRACE),
                    false => deadline.poll(cx, limit),
                });
                tokio::select! {
                    biased;
                    opened = preamble::read(worker, opened.0, opened.1, settings) => opened,
                    () = expiry => None,
                }
            })
            .await?;
        }
        let mut session = Session::new(worker.clone(), opened.1);
        session.over_tls = settings.tls.is_some();
        session.redirects = settings.redirect_to_https;
        session.surplus = counted.place.is_surplus;
        Some(Self {
            socket: opened.0,
            session: Rc::new(session),
            deadline: Deadline::default(),
            is_new: true,
            has_begun: false,
        })
    }

    async fn serve(&mut self) {
        let mut has_news = !self.socket.ahead.is_empty();
        while std::mem::take(&mut has_news) || self.await_bytes().await {
            if self.is_new && self.socket.ahead.starts_with(HTTP2_PREFACE) {
                return Box::pin(http2::serve(&mut self.socket, &self.session)).await;
            }
            if self.is_new && HTTP2_PREFACE.starts_with(&self.socket.ahead) {
                continue;
            }
            let ended = self.session.ended.get();
            match Box::pin(http1::serve(&mut self.socket, &self.session)).await {
                End::Idle => {}
                End::Restart => has_news = !self.socket.ahead.is_empty(),
                End::Close => return self.socket.close().await,
                End::Linger => return self.socket.linger().await,
                End::Abort => return,
                End::Reset => return self.socket.reset(),
                End::Tunnel(tunnel) => return Box::pin(tunnel.run(&mut self.socket)).await,
            }
            if self.session.ended.get() != ended {
                (self.is_new, self.has_begun) = (false, false);
                self.deadline.restart();
            }
        }
    }

    /// Waits for more of a request, and closes the connection if none comes.
    async fn await_bytes(&mut self) -> bool {
        // Some clients send a line break behind a body, and that begins no request.
        let breaks = self
            .socket
            .ahead
            .iter()
            .take_while(|byte| matches!(byte, b'\r' | b'\n'))
            .count();
        self.socket.ahead.advance(breaks);
        if !self.has_begun && !self.socket.ahead.is_empty() {
            self.has_begun = true;
            self.deadline.restart();
        }
        let mut grace = Deadline::default();
        let has_more = poll_fn(|cx| {
            // Time comes first, or a client that never pauses could trickle for ever.
            if self.has_begun && self.poll_expiry(cx, &mut grace).is_ready() {
                return Poll::Ready(None);
            }
            match self.socket.poll_ahead(cx) {
                Poll::Ready(has_more) => Poll::Ready(Some(has_more)),
                Poll::Pending => self.poll_expiry(cx, &mut grace).map(|()| None),
            }
        });
        match has_more.await {
            Some(has_more) => return has_more,
            None if self.has_begun => Box::pin(self.refuse_slow_head()).await,
            None => self.socket.close().await,
        }
        false
    }

    fn poll_expiry(&mut self, cx: &mut Context<'_>, grace: &mut Deadline) -> Poll<()> {
        let worker = &self.session.worker;
        if worker.draining.get() && !self.has_begun {
            return if self.is_new {
                grace.poll(cx, DRAIN_GRACE)
            } else {
                Poll::Ready(())
            };
        }
        let view = worker.view();
        let Limits {
            header_timeout,
            idle_timeout,
            ..
        } = view.snapshot.config.limits;
        let limit = match (self.has_begun, self.is_new) {
            (true, _) => header_timeout,
            (false, true) => header_timeout.min(idle_timeout),
            (false, false) => idle_timeout.saturating_sub(http1::PARK_AFTER),
        };
        self.deadline.poll(cx, limit)
    }

    async fn refuse_slow_head(&mut self) {
        let Session { worker, peer, .. } = &*self.session;
        worker.refused(
            Refusal::HeaderTimeout,
            *peer,
            "the head was not finished in time",
        );
        let _ = timeout(DRAIN_GRACE, self.socket.write_all(HEAD_TIMED_OUT)).await;
        self.socket.close().await;
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // A handover that was never taken holds the session, which holds it.
        self.session.handover.take();
    }
}

impl Counted {
    fn new(local: Rc<Local>, place: Place) -> Self {
        let counters = local.worker.counters();
        counters.accepted.increment();
        counters.open.increment();
        Self { local, place }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.local.worker.counters().open.decrement();
        self.local.crew.census.leave(self.place);
    }
}
