//! Runs one hyper for as long as the connection's state has one, with the timeouts that it lacks.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::connection::Connection;
use super::io::HyperIo;
use super::state::{Close, Event, State};
use super::{refusal, service};
use crate::config::Limits;
use crate::upstream::{Deadline, MAX_HEADERS};

/// How long a connection goes without a request before it gives up hyper's buffers.
pub const PARK_AFTER: Duration = Duration::from_millis(100);

/// What hyper buffers of a body in each direction, unless a head may be larger.
const BUFFER: usize = 256 * 1024;

/// What the connection's one timer is counting.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wait {
    /// For the client to take what it was sent.
    Send,
    /// For the next request.
    Request,
    /// For the upstream, whose exchange keeps its own time.
    Response,
}

struct Driver<'a> {
    connection: &'a Connection,
    io: &'a HyperIo<'a>,
    idle_timeout: Duration,
    deadline: Deadline,
    wait: Wait,
}

pub async fn run(connection: &Rc<Connection>) {
    let io = HyperIo::new(connection);
    let Limits {
        max_header_size,
        idle_timeout,
        ..
    } = connection.client.worker.limits();
    let mut hyper = Builder::new()
        .max_headers(MAX_HEADERS)
        .max_header_size(max_header_size)
        .max_buf_size(BUFFER.max(max_header_size))
        .header_read_timeout(None)
        .title_case_headers(connection.client.listener.title_case_headers)
        // We watch for the client's leaving. hyper would take a new buffer each time to do so.
        .half_close(true)
        .serve_connection(
            TokioIo::new(&io),
            service_fn(|request| service::call(connection, request)),
        );
    let mut driver = Driver {
        connection,
        io: &io,
        idle_timeout,
        deadline: Deadline::default(),
        wait: Wait::Request,
    };
    let result = poll_fn(|cx| {
        let _timer = driver.deadline.share_timer();
        let polled = Pin::new(&mut hyper).poll(cx);
        if !io.is_blocked.get() && !matches!(polled, Poll::Ready(Err(_))) {
            connection.report(Event::Flushed);
        }
        match polled {
            Poll::Ready(Ok(())) => connection.report(Event::HyperEnded),
            Poll::Ready(Err(error)) => {
                let close = if error.is_parse() {
                    Close::Linger
                } else {
                    Close::Abort
                };
                connection.report(Event::Failed(close));
                return Poll::Ready(Err(error));
            }
            Poll::Pending => ready!(driver.poll_stop(cx)),
        }
        Poll::Ready(Ok(()))
    })
    .await;
    let unparsed = hyper.into_parts().read_buf;
    connection.hyper_dropped();
    let has_partial_head = {
        let socket = &mut *connection.socket.borrow_mut();
        socket.unread(&unparsed);
        if let State::ReadingHead(_) = connection.state() {
            socket.skip_line_breaks();
        }
        !socket.ahead.is_empty()
    };
    if let State::ReadingHead(_) = connection.state() {
        connection.report(Event::Quiet { has_partial_head });
    }
    if let Err(error) = result.as_ref()
        && error.is_parse()
    {
        Box::pin(refusal::unparsed(connection, error, io.refusal.get())).await;
    }
}

impl Driver<'_> {
    /// Ready once hyper, which is waiting, should be dropped.
    fn poll_stop(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let (connection, state) = (self.connection, self.connection.state());
        if !state.has_hyper() {
            return Poll::Ready(());
        }
        let is_uploading = state.upload().is_some_and(|upload| !upload.is_whole());
        if is_uploading {
            connection.with_upload_link(|link| link.connection_task = Some(cx.waker().clone()));
        }
        let close = match self.update_wait(state) {
            Wait::Request => return self.deadline.poll(cx, PARK_AFTER),
            Wait::Send => {
                let timeout = connection.send_timeout.get().unwrap_or(self.idle_timeout);
                ready!(self.deadline.poll(cx, timeout));
                Close::Reset
            }
            // Whoever reads the upload notices if the client leaves.
            Wait::Response if is_uploading => return Poll::Pending,
            Wait::Response => {
                ready!(self.poll_hang_up(cx, state));
                Close::Abort
            }
        };
        connection.report(Event::Failed(close));
        Poll::Ready(())
    }

    /// Restarts the timer if bytes have moved, or if it is to count something else.
    fn update_wait(&mut self, state: State) -> Wait {
        let wait = match state {
            _ if self.io.is_blocked.get() => Wait::Send,
            State::ReadingHead(_) => Wait::Request,
            _ => Wait::Response,
        };
        if self.connection.progressed.take() || wait != self.wait {
            self.wait = wait;
            self.deadline.restart();
        }
        wait
    }

    fn poll_hang_up(&mut self, cx: &mut Context<'_>, state: State) -> Poll<()> {
        let socket = &mut *self.connection.socket.borrow_mut();
        // Watching a socket means registering it with the event loop. Most connections that carry
        // one request are answered and closed before that is worth its two system calls.
        if socket.is_unregistered() && matches!(state, State::Active(progress) if progress.is_last)
        {
            ready!(self.deadline.poll(cx, PARK_AFTER));
        }
        socket.poll_hang_up(cx, self.connection.client.listener.half_close)
    }
}
