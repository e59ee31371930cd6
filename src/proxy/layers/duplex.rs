//! Keeps an upload going behind an early response.
//!
//! Until the response's head, one future moves both directions. A server reads a response only as
//! fast as its client does, so what is left of the upload then needs a task of its own.

use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};

pub struct Duplex<S>(pub S);

impl<S: OutgoingService> OutgoingService for Duplex<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let mut response = self.0.call(outgoing).await;
        if let Some(exchange) = response.body.exchange_if_sending() {
            let upstream_closes = exchange.is_last();
            spawn_upload(outgoing.request, &mut response, upstream_closes);
        }
        response
    }
}

#[cold]
fn spawn_upload(request: &Request, response: &mut Response, upstream_closes: bool) {
    let mut upload = request.upload.take();
    upload.stop_keeping();
    // After a refusal the rest is of no use, once the refusal has been read.
    let is_accepted = response.status.is_success();
    // A client that was never told to continue may never send it.
    let is_withheld = request.head.expects_continue() && upload.received() == 0;
    response.body.awaits_upload = is_accepted && !is_withheld && !upstream_closes;
    if let Some(send) = response.body.split(upload, is_accepted) {
        request.client.worker.spawn(send);
    }
}
