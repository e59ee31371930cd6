//! The bottom of the stack: sends the request to one upstream, and waits for the response's head.

use std::future::poll_fn;
use std::task::{Context, Poll};

use crate::proxy::forwarded::ForwardedHead;
use crate::proxy::response::Response;
use crate::proxy::stages::{Answer, Attempt, AttemptService};
use crate::upstream::{self, Connection, Failure};

pub struct Exchange;

impl AttemptService for Exchange {
    async fn call(&self, attempt: &mut Attempt<'_>) -> Result<Answer, Failure> {
        let connection = match checkout(attempt) {
            Some(connection) => connection,
            None => Box::pin(connect(attempt)).await?,
        };
        let mut exchange = start(attempt, connection)?;
        let response = poll_fn(|cx| poll_head(attempt, &mut exchange, cx)).await?;
        Ok(Answer { response, exchange })
    }
}

fn checkout(attempt: &Attempt<'_>) -> Option<Connection> {
    if attempt.needs_new_connection {
        return None;
    }
    let request = attempt.outgoing.request;
    let is_idempotent = request.head.method.is_idempotent();
    (attempt.connections).checkout(is_idempotent, &request.upload.borrow(), attempt.began)
}

async fn connect(attempt: &Attempt<'_>) -> Result<Connection, Failure> {
    let length = attempt.outgoing.request.upload.borrow().length();
    let connection = (attempt
        .connections
        .connect(length, &attempt.outgoing.settings))
    .await?;
    attempt
        .upstream
        .counters()
        .connections
        .add(connection.is_new().into());
    Ok(connection)
}

fn start(attempt: &Attempt<'_>, connection: Connection) -> Result<upstream::Exchange, Failure> {
    let outgoing = attempt.outgoing;
    let head = ForwardedHead::new(outgoing, &attempt.headers);
    let upload = outgoing.request.upload.borrow();
    (attempt.connections).start(connection, &head, &upload, &outgoing.settings)
}

fn poll_head(
    attempt: &Attempt<'_>,
    exchange: &mut upstream::Exchange,
    cx: &mut Context<'_>,
) -> Poll<Result<Box<Response>, Failure>> {
    let mut response = Response::new();
    let upload = &mut attempt.outgoing.request.upload.borrow_mut();
    let polled = exchange.poll_head(cx, upload, &mut response.headers);
    if let sent @ 1.. = upload.take_sent() {
        attempt.upstream.counters().sent_bytes.add(sent);
    }
    let Poll::Ready(head) = polled? else {
        response.recycle();
        return Poll::Pending;
    };
    (response.status, response.reason) = (head.status, head.reason);
    Poll::Ready(Ok(response))
}
