//! Runs hyper on an HTTP/1 connection for as long as requests keep coming.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use hyper::server::conn::http1::Builder;
use hyper_util::service::TowerToHyperService;

use super::loan::Writes;
use super::socket::Socket;
use crate::proxy::{self, Session, Tunnel, Wait};
use crate::telemetry::stats::Refusal;
use crate::upstream::{Deadline, MAX_FIELDS};

/// How long a connection goes without a request before it gives up hyper's buffers.
pub const PARK_AFTER: Duration = Duration::from_millis(100);

/// What hyper buffers of a body in each direction, unless a head may be larger.
const BUFFER: usize = 256 * 1024;

/// What is to become of the connection.
pub enum End {
    /// Any part of a head is back in the socket.
    Idle,
    Close,
    /// The client may still be sending.
    Linger,
    /// Close with no goodbye, so that a cut looks cut under TLS too.
    Abort,
    Reset,
    Tunnel(Box<Tunnel>),
}

pub async fn serve(socket: &mut Socket, session: &Rc<Session>) -> End {
    let writes = Writes::default();
    let (max_head, idle_timeout) = {
        let limits = &session.worker.view().snapshot.config.limits;
        (limits.max_header_size, limits.idle_timeout)
    };
    let mut connection = Builder::new()
        .max_headers(MAX_FIELDS)
        .max_header_size(max_head)
        .max_buf_size(BUFFER.max(max_head))
        .header_read_timeout(None)
        .serve_connection(
            writes.lend(socket),
            TowerToHyperService::new(proxy::service(session.clone())),
        );
    let (mut deadline, mut patience) = (Deadline::default(), idle_timeout);
    let (mut ended, mut was_blocked) = (session.ended.get(), false);
    let end = poll_fn(|cx| {
        if let Poll::Ready(result) = Pin::new(&mut connection).poll(cx) {
            return Poll::Ready(
                result.map_or_else(|error| failed(session, &error), |()| End::Close),
            );
        }
        if let Some(Wait::Client(limit)) = session.wait.take() {
            patience = limit;
        }
        let is_blocked = writes.blocked.get();
        if writes.progressed.take() || session.ended.get() != ended || is_blocked != was_blocked {
            (ended, was_blocked) = (session.ended.get(), is_blocked);
            deadline.restart();
        }
        if is_blocked {
            deadline.poll(cx, patience).map(|()| End::Reset)
        } else if session.active.get() > 0 {
            Poll::Pending
        } else if session.unread.get() {
            Poll::Ready(End::Linger)
        } else {
            deadline.poll(cx, PARK_AFTER).map(|()| End::Idle)
        }
    })
    .await;
    let rest = connection.into_parts().read_buf;
    socket.unread(&rest);
    match (end, session.tunnel.take()) {
        // hyper does not wait for a 101 to be written.
        (End::Close, Some(_)) if writes.blocked.get() => End::Abort,
        (End::Close, Some(tunnel)) => End::Tunnel(tunnel),
        (End::Close, None) if session.unread.get() || !rest.is_empty() => End::Linger,
        (end, _) => end,
    }
}

/// hyper answers a head that it cannot parse by itself, and tells us only by this error.
#[cold]
fn failed(session: &Session, error: &hyper::Error) -> End {
    if !error.is_parse() {
        return if session.needs_reset.get() {
            End::Reset
        } else {
            End::Abort
        };
    }
    let refusal = match error.to_string().as_str() {
        _ if error.is_parse_too_large() => Refusal::HeadTooLarge,
        "invalid URI" => Refusal::Target,
        _ => Refusal::Malformed,
    };
    session.worker.refused(refusal, session.peer, error);
    End::Linger
}
