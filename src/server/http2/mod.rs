//! Runs hyper on an HTTP/2 connection, with the timeouts that it lacks.

mod connection;
mod io;
mod request_body;
mod response_body;
mod stream;

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use http::{Request, Response};
use http_body::Body as _;
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tower::Service;

use super::socket::Socket;
use crate::proxy::{self, Client};
use crate::upstream::Deadline;
use connection::Connection;
use io::BatchedIo;
use request_body::RequestBody;
use response_body::ResponseBody;
use stream::Executor;

const MAX_STREAMS: u32 = 128;
const STREAM_WINDOW: u32 = 256 * 1024;

/// The streams' windows bound the memory. This one is far larger than their sum, since `h2` closes
/// a connection whose small unread frames, at up to 256 bytes each, add up to half of it.
const CONNECTION_WINDOW: u32 = 576 * STREAM_WINDOW;

/// How long after GOAWAY a client may take nothing, once no request is left.
const GOAWAY_GRACE: Duration = Duration::from_secs(5);

pub async fn serve(mut socket: Socket, client: Rc<Client>) {
    let (io, worker) = (BatchedIo::new(&mut socket), &client.worker);
    let connection = Rc::new(Connection::default());
    let executor = Executor::default();
    let max_head = worker.limits().max_header_size;
    let mut hyper = Builder::new(executor.clone())
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buf_size(STREAM_WINDOW as usize)
        .max_header_list_size(u32::try_from(max_head).unwrap_or(u32::MAX))
        .serve_connection(
            TokioIo::new(&io),
            service_fn(|request| call(&client, executor.open_stream(&connection), request)),
        );
    let (mut deadline, mut sent_goaway) = (Deadline::default(), false);
    poll_fn(|cx| {
        loop {
            let has_ended = Pin::new(&mut hyper).poll(cx).is_ready();
            if matches!(io.poll_send(cx), Poll::Ready(Err(_))) || has_ended {
                return Poll::Ready(());
            }
            let is_finishing = sent_goaway || connection.unsent_timeout().is_some();
            if connection.take_stream_ended() | (io.progressed.take() && is_finishing) {
                deadline.restart();
            }
            let must_leave =
                worker.is_draining.get() || (client.is_over_limit && connection.has_served());
            if sent_goaway || !must_leave {
                let timeout = match sent_goaway {
                    true => connection.unsent_timeout().unwrap_or(GOAWAY_GRACE),
                    false => worker.limits().idle_timeout,
                };
                ready!(deadline.poll(cx, timeout));
                deadline.restart();
                if connection.has_streams() {
                    continue;
                }
            }
            if std::mem::replace(&mut sent_goaway, true) {
                return Poll::Ready(());
            }
            deadline.restart();
            Pin::new(&mut hyper).graceful_shutdown();
        }
    })
    .await;
    drop(hyper);
    // The client's last window updates would otherwise reset the connection over our last frames.
    socket.linger().await;
}

/// Passes one request from hyper to the proxy.
fn call(
    client: &Rc<Client>,
    stream: Rc<stream::Stream>,
    request: Request<Incoming>,
) -> impl Future<Output = Result<Response<ResponseBody>, h2::Error>> + use<> {
    let (parts, incoming) = request.into_parts();
    let mut request = proxy::Request::new(client, parts);
    if !incoming.is_end_stream() {
        let length = incoming.size_hint().exact();
        request.set_body(RequestBody::new(stream.clone(), incoming), length);
    }
    let client = client.clone();
    let response = check_for_reset().then(|()| proxy::service().call(request));
    response.map(move |Ok(response)| {
        if let Some(reason) = response.body().reset {
            return Err(reason.into());
        }
        let idle_timeout = || client.worker.limits().idle_timeout;
        let send_timeout = response.body().send_timeout.unwrap_or_else(idle_timeout);
        Ok(response.map(|body| ResponseBody::new(stream, body, send_timeout)))
    })
}

/// Waits for one turn, since hyper looks for a reset only while a response is pending. Otherwise
/// each stream of a "rapid reset" flood (CVE-2023-44487) would open a connection to an upstream.
/// tokio's `yield_now` would also make every request wait for a poll of the sockets.
fn check_for_reset() -> impl Future<Output = ()> {
    let mut has_waited = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
