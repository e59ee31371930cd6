//! Runs hyper on an HTTP/1 connection for as long as requests keep coming.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use hyper::server::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;

use super::loan::Loan;
use super::socket::Socket;
use crate::proxy::{self, Download, Handover, Session, Tunnel, Wait};
use crate::telemetry::stats::Refusal;
use crate::upstream::{Deadline, MAX_HEADERS};

/// How long a connection goes without a request before it gives up hyper's buffers.
pub const PARK_AFTER: Duration = Duration::from_millis(100);

/// What hyper buffers of a body in each direction, unless a head may be larger.
const BUFFER: usize = 256 * 1024;

/// What is to become of the connection.
pub enum End {
    /// Any part of a head is back in the socket.
    Idle,
    /// The same, but what is back may be a whole request.
    Restart,
    Close,
    /// The client may still be sending.
    Linger,
    /// Close with no goodbye, so that a cut looks cut under TLS too.
    Abort,
    Reset,
    Tunnel(Box<Tunnel>),
}

pub async fn serve(socket: &mut Socket, session: &Rc<Session>) -> End {
    let loan = Loan::new(socket, session);
    let (max_head, idle_timeout) = {
        let limits = &session.worker.view().snapshot.config.limits;
        (limits.max_header_size, limits.idle_timeout)
    };
    let mut connection = Builder::new()
        .max_headers(MAX_HEADERS)
        .max_header_size(max_head)
        .max_buf_size(BUFFER.max(max_head))
        .header_read_timeout(None)
        // We watch for the client's leaving. hyper would take a new buffer each time to do so.
        .half_close(true)
        .serve_connection(
            TokioIo::new(&loan),
            TowerToHyperService::new(proxy::service(session.clone())),
        );
    let (mut deadline, mut patience) = (Deadline::default(), idle_timeout);
    let (mut ended, mut was_blocked) = (session.ended.get(), false);
    let mut handover = None;
    let end = poll_fn(|cx| {
        let _cover = deadline.cover();
        let result = Pin::new(&mut connection).poll(cx);
        handover = handover.take().or(session.handover.take());
        if let Poll::Ready(result) = result {
            return Poll::Ready(
                result.map_or_else(|error| failed(session, &error), |()| End::Close),
            );
        }
        if let Some(Wait::Client(limit)) = session.wait.take() {
            patience = limit;
        }
        let is_blocked = loan.blocked.get();
        if loan.progressed.take() || session.ended.get() != ended || is_blocked != was_blocked {
            (ended, was_blocked) = (session.ended.get(), is_blocked);
            deadline.restart();
        }
        if is_blocked {
            deadline.poll(cx, patience).map(|()| End::Reset)
        } else if matches!(handover, Some(Handover::Download(_))) {
            Poll::Ready(End::Restart)
        } else if session.active.get() > 0 {
            let socket = &mut loan.socket.borrow_mut();
            if session.is_uploading.get() {
                return Poll::Pending;
            }
            // Most last requests are answered before a fresh socket is worth registering.
            if socket.is_fresh() && session.is_closing.get() {
                ready!(deadline.poll(cx, PARK_AFTER));
            }
            socket.poll_hang_up(cx).map(|()| End::Abort)
        } else if session.has_unread_body.get() || was_tapped(session) {
            Poll::Ready(End::Close)
        } else {
            session.tap.take();
            deadline.poll(cx, PARK_AFTER).map(|()| End::Idle)
        }
    })
    .await;
    let rest = connection.into_parts().read_buf;
    let is_blocked = loan.blocked.get();
    socket.unread(&rest);
    match (end, handover) {
        // hyper does not wait for a 101 to be written.
        (End::Close, Some(Handover::Tunnel(tunnel))) if !is_blocked => End::Tunnel(tunnel),
        (End::Close, Some(_)) => End::Abort,
        (End::Close, None) => after_reply(socket, session, was_tapped(session)),
        (End::Restart, Some(Handover::Download(download))) => match pipe(socket, download).await {
            true => after_reply(socket, session, true),
            false => End::Abort,
        },
        (end, _) => end,
    }
}

/// What follows the last reply of one hyper. If that ended only because a body was piped past it,
/// the connection is sound, and another hyper takes over.
fn after_reply(socket: &Socket, session: &Session, was_piped: bool) -> End {
    session.tap.take();
    if session.has_unread_body.get() {
        End::Linger
    } else if was_piped && !session.is_closing.get() {
        End::Restart
    } else if socket.ahead.is_empty() {
        End::Close
    } else {
        End::Linger
    }
}

/// Writes the rest of a large reply, and says whether all of it went.
async fn pipe(socket: &mut Socket, mut download: Box<Download>) -> bool {
    let is_whole = poll_fn(
        |cx| match socket.bare().map(|client| download.poll(cx, client)) {
            Some(Poll::Pending) => socket.poll_hang_up(cx).map(|()| false),
            ended => Poll::Ready(ended == Some(Poll::Ready(true))),
        },
    )
    .await;
    download.finish();
    is_whole
}

fn was_tapped(session: &Session) -> bool {
    session
        .tap
        .borrow()
        .as_ref()
        .is_some_and(|tap| tap.has_flowed())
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
