//! Sends a WebSocket handshake to an HTTP/2 pool over HTTP/1.1, since HTTP/2 has no `Upgrade`.

use std::rc::Rc;

use crate::config::Protocol;
use crate::proxy::stages::{Answer, Attempt, AttemptService};
use crate::proxy::variants::Variant;
use crate::upstream::{Cause, ConnectionPool, Failure};

pub struct Upgrade<S>(pub S);

impl<S: AttemptService> AttemptService for Upgrade<S> {
    async fn call(&self, attempt: &mut Attempt<'_>) -> Result<Answer, Failure> {
        let mut http2 = None;
        if attempt.connections.target.protocol == Protocol::Http2 && is_handshake(attempt) {
            http2 = Some(switch_to_http1(attempt));
        }
        loop {
            match (self.0.call(attempt).await, http2.take()) {
                // The upstream may speak HTTP/2 alone, which is no fault of its own.
                (Err(failure), Some(http2)) if !matches!(failure.cause, Cause::ResponseTimeout) => {
                    attempt.connections = http2;
                }
                (result, _) => return result,
            }
        }
    }
}

fn is_handshake(attempt: &Attempt<'_>) -> bool {
    let request = attempt.outgoing.request;
    request.head.upgrade().is_some()
        && request.head.method.is_idempotent()
        && request.upload.borrow().is_absent()
}

/// Returns the connections that it replaces.
#[cold]
fn switch_to_http1(attempt: &mut Attempt<'_>) -> Rc<ConnectionPool> {
    let variant = Variant {
        protocol: Protocol::Http1,
        server_name: (attempt.connections.target.tls.as_ref()).map(|(_, name)| name.clone()),
    };
    let http1 = attempt.upstream.variant(variant, attempt.began);
    std::mem::replace(&mut attempt.connections, http1)
}
