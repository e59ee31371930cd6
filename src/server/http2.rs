//! Runs hyper on an HTTP/2 connection, with the timeouts that it lacks.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use hyper::server::conn::http2::Builder;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;

use super::batch::Batch;
use super::socket::Socket;
use crate::proxy::{self, Session, Wait};
use crate::upstream::Deadline;

const MAX_STREAMS: u32 = 128;
const STREAM_WINDOW: u32 = 256 * 1024;

/// The streams' windows bound the memory. This one is far larger than their sum, since `h2` closes
/// a connection whose small unread frames, at up to 256 bytes each, add up to half of it.
const CONNECTION_WINDOW: u32 = 576 * STREAM_WINDOW;

/// How long after GOAWAY a client may take nothing, once no request is left.
const GOAWAY_GRACE: Duration = Duration::from_secs(5);

/// Runs each stream as a task, and resets one that the client has stopped reading.
#[derive(Clone)]
struct Streams(Rc<Session>);

pub async fn serve(socket: &mut Socket, session: &Rc<Session>) {
    let (batch, worker) = (Batch::new(socket), &session.worker);
    let max_head = worker.view().snapshot.config.limits.max_header_size;
    let mut connection = Builder::new(Streams(session.clone()))
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buf_size(STREAM_WINDOW as usize)
        .max_header_list_size(u32::try_from(max_head).unwrap_or(u32::MAX))
        .serve_connection(
            TokioIo::new(&batch),
            TowerToHyperService::new(proxy::service(session.clone())),
        );
    let (mut deadline, mut ended, mut is_leaving) =
        (Deadline::default(), session.ended.get(), false);
    poll_fn(|cx| {
        loop {
            let has_ended = Pin::new(&mut connection).poll(cx).is_ready();
            if matches!(batch.poll_send(cx), Poll::Ready(Err(_))) || has_ended {
                return Poll::Ready(());
            }
            if session.ended.get() != ended || (batch.progressed.take() && is_leaving) {
                ended = session.ended.get();
                deadline.restart();
            }
            let must_leave = worker.draining.get() || (session.surplus && ended > 0);
            if is_leaving || !must_leave {
                let limit = if is_leaving {
                    GOAWAY_GRACE
                } else {
                    worker.view().snapshot.config.limits.idle_timeout
                };
                ready!(deadline.poll(cx, limit));
                deadline.restart();
                if session.active.get() > 0 {
                    continue;
                }
            }
            if std::mem::replace(&mut is_leaving, true) {
                return Poll::Ready(());
            }
            deadline.restart();
            Pin::new(&mut connection).graceful_shutdown();
        }
    })
    .await;
    drop(connection);
    // The client's last window updates would otherwise reset the connection over our last frames.
    socket.linger().await;
}

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        let session = self.0.clone();
        let mut stream = Box::pin(stream);
        let (mut deadline, mut wait) = (Deadline::default(), Wait::Upstream);
        tokio::task::spawn_local(poll_fn(move |cx| {
            session.wait.take();
            if stream.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            }
            if let Some(news) = session.wait.take() {
                wait = news;
                deadline.restart();
            }
            match wait {
                Wait::Client(patience) => deadline.poll(cx, patience),
                Wait::Upstream => Poll::Pending,
            }
        }));
    }
}
