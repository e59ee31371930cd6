//! Answers the HTTP-01 challenge that is under way (RFC 8555, 8.3). Any other token may be an
//! upstream's, and goes on.

use bytes::Bytes;

use crate::proxy::body::Body;
use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::RequestService;

pub struct AcmeChallenge<S>(pub S);

impl<S: RequestService> RequestService for AcmeChallenge<S> {
    async fn call(&self, request: &Request) -> Box<Response> {
        if let Some(acme) = &request.config().acme
            && let Some(answer) = acme.issued.http_answer(request.head.target())
        {
            return respond(answer);
        }
        self.0.call(request).await
    }
}

#[cold]
fn respond(answer: Bytes) -> Box<Response> {
    let mut response = Response::new();
    response.body = Body::full(answer);
    response
}
