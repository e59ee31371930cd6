//! Writes the rest of a long response from the upstream's socket to the client's, through a pipe.
//! For a long upload, see `request_body`.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use tokio::net::TcpStream;

use super::connection::Connection;
use super::state::{Close, Event};
use crate::proxy::Body;
use crate::upstream::{Deadline, Pipe};

pub async fn response(connection: &Connection, mut body: Body, mut pipe: Pipe) -> Event {
    let mut deadline = Deadline::default();
    let half_close = connection.client.listener.half_close;
    let is_whole = poll_fn(|cx| {
        let socket = &mut *connection.socket.borrow_mut();
        let Some(client) = socket.tcp() else {
            return Poll::Ready(false);
        };
        match poll_copy(cx, &mut body, &mut pipe, client, &mut deadline) {
            Poll::Pending => socket.poll_hang_up(cx, half_close).map(|()| false),
            ended => ended,
        }
    });
    match is_whole.await {
        true => Event::ResponseEnded,
        false => Event::Failed(Close::Abort),
    }
}

/// Ready with whether the whole body was written.
fn poll_copy(
    cx: &mut Context<'_>,
    body: &mut Body,
    pipe: &mut Pipe,
    client: &TcpStream,
    deadline: &mut Deadline,
) -> Poll<bool> {
    loop {
        while !pipe.is_empty() {
            match pipe.poll_drain(cx, client) {
                Poll::Ready(Ok(_)) => deadline.restart(),
                Poll::Ready(Err(_)) => return Poll::Ready(false),
                Poll::Pending => {
                    let timeout = body.send_timeout.unwrap_or_default();
                    return deadline.poll(cx, timeout).map(|()| false);
                }
            }
        }
        if body.is_end_stream() {
            return Poll::Ready(true);
        }
        if ready!(body.poll_splice(cx, pipe)).is_err() {
            return Poll::Ready(false);
        }
    }
}
