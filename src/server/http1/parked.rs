//! A connection between requests, which waits with no buffer under the idle and header timeouts.

use std::task::{Context, Poll, ready};

use super::connection::Connection;
use super::driver::PARK_AFTER;
use super::refusal::Refused;
use super::state::{Close, Event, Idle, State};
use crate::server::preamble::DRAIN_GRACE;
use crate::server::socket::Socket;
use crate::upstream::Deadline;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// Outlives each stay in the parked state, so that a client cannot gain time by trickling bytes.
#[derive(Default)]
pub struct IdleTimer {
    deadline: Deadline,
    /// The request that it runs from, and whether the next has begun.
    since: (u32, bool),
    /// Only shutdown needs it.
    grace: Option<Box<Deadline>>,
}

/// Ready with what ends the parked state.
pub fn poll(
    connection: &Connection,
    timer: &mut IdleTimer,
    cx: &mut Context<'_>,
) -> Poll<Result<Event, Refused>> {
    let State::Parked(idle) = connection.state() else {
        return Poll::Ready(Ok(Event::Readable));
    };
    timer.follow(connection, idle);
    // Time comes first, or a client that never pauses could trickle for ever.
    if idle.has_partial_head && timer.poll(connection, idle, cx).is_ready() {
        return Poll::Ready(Err(Refused::TooSlow));
    }
    let socket = &mut *connection.socket.borrow_mut();
    if idle.has_partial_head || socket.ahead.is_empty() {
        match socket.poll_ahead(cx) {
            Poll::Ready(true) => {}
            Poll::Ready(false) => return Poll::Ready(Ok(Event::Failed(Close::Abort))),
            Poll::Pending if idle.has_partial_head => return Poll::Pending,
            Poll::Pending => {
                ready!(timer.poll(connection, idle, cx));
                return Poll::Ready(Ok(Event::Failed(Close::Graceful)));
            }
        }
    }
    Poll::Ready(match idle.is_new {
        true => detect_protocol(socket).ok_or(Refused::WrongProtocol),
        false => Ok(Event::Readable),
    })
}

/// What a connection's first bytes are, or `None` if ALPN agreed on something else (RFC 9113, 3.4).
fn detect_protocol(socket: &Socket) -> Option<Event> {
    if socket.ahead.starts_with(HTTP2_PREFACE) {
        matches!(socket.alpn(), None | Some(b"h2")).then_some(Event::Http2Preface)
    } else if HTTP2_PREFACE.starts_with(&socket.ahead) {
        Some(Event::Quiet {
            has_partial_head: true,
        })
    } else {
        (socket.alpn() != Some(b"h2")).then_some(Event::Readable)
    }
}

impl IdleTimer {
    /// Starts afresh if a request has begun or ended since the last call.
    fn follow(&mut self, connection: &Connection, idle: Idle) {
        let since = (connection.request_number(), idle.has_partial_head);
        if std::mem::replace(&mut self.since, since) != since {
            self.deadline.restart();
            self.grace = None;
        }
    }

    fn poll(&mut self, connection: &Connection, idle: Idle, cx: &mut Context<'_>) -> Poll<()> {
        let worker = &connection.client.worker;
        if worker.is_draining.get() && !idle.has_partial_head {
            let grace = self.grace.get_or_insert_default();
            return match worker.idle_grace.get() {
                wait if idle.is_new => grace.poll(cx, wait.max(DRAIN_GRACE)),
                wait if wait.is_zero() => Poll::Ready(()),
                wait => grace.poll(cx, wait),
            };
        }
        let limits = worker.limits();
        let timeout = match idle {
            Idle {
                has_partial_head: true,
                ..
            } => limits.header_timeout,
            Idle { is_new: true, .. } => limits.header_timeout.min(limits.idle_timeout),
            _ => limits.idle_timeout.saturating_sub(PARK_AFTER),
        };
        self.deadline.poll(cx, timeout)
    }
}
