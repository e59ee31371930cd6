//! A connection between requests, which waits with no buffer under the idle and header timeouts.

use std::future::poll_fn;
use std::task::{Context, Poll};

use super::connection::Connection;
use super::driver::PARK_AFTER;
use super::refusal;
use super::state::{Close, Event, Idle};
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
}

/// Waits for what ends the parked state.
pub async fn wait(connection: &Connection, idle: Idle, timer: &mut IdleTimer) -> Event {
    let since = (connection.request_number(), idle.has_partial_head);
    if std::mem::replace(&mut timer.since, since) != since {
        timer.deadline.restart();
    }
    if idle.has_partial_head || connection.socket.borrow().ahead.is_empty() {
        // Only shutdown needs it.
        let mut grace = None;
        let has_bytes = poll_fn(move |cx| {
            let mut expiry = |cx: &mut Context<'_>| {
                poll_expiry(connection, idle, &mut timer.deadline, &mut grace, cx)
            };
            // Time comes first, or a client that never pauses could trickle for ever.
            if idle.has_partial_head && expiry(cx).is_ready() {
                return Poll::Ready(None);
            }
            match connection.socket.borrow_mut().poll_ahead(cx) {
                Poll::Ready(has_bytes) => Poll::Ready(Some(has_bytes)),
                Poll::Pending => expiry(cx).map(|()| None),
            }
        });
        match has_bytes.await {
            Some(true) => {}
            Some(false) => return Event::Failed(Close::Abort),
            None => {
                if idle.has_partial_head {
                    Box::pin(refusal::too_slow(connection)).await;
                }
                // With bytes left unread it would linger, which is more time to trickle in.
                connection.socket.borrow_mut().ahead.clear();
                return Event::Failed(Close::Graceful);
            }
        }
    }
    if !idle.is_new {
        return Event::Readable;
    }
    let detected = detect_protocol(&connection.socket.borrow());
    match detected {
        Some(event) => event,
        None => {
            Box::pin(refusal::wrong_protocol(connection)).await;
            Event::Failed(Close::Linger)
        }
    }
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

fn poll_expiry(
    connection: &Connection,
    idle: Idle,
    deadline: &mut Deadline,
    grace: &mut Option<Box<Deadline>>,
    cx: &mut Context<'_>,
) -> Poll<()> {
    let worker = &connection.client.worker;
    if worker.is_draining.get() && !idle.has_partial_head {
        let grace = grace.get_or_insert_default();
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
    deadline.poll(cx, timeout)
}
