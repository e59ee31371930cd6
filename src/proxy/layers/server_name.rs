//! A pool's `tls.server_name`, where it is a value of each request.

use std::rc::Rc;

use crate::proxy::local::LocalUpstream;
use crate::proxy::stages::{Answer, Attempt, AttemptService, Outgoing};
use crate::proxy::variants::Variant;
use crate::upstream::{ConnectionPool, Failure};

pub struct ServerName<S>(pub S);

impl<S: AttemptService> AttemptService for ServerName<S> {
    async fn call(&self, attempt: &mut Attempt<'_>) -> Result<Answer, Failure> {
        if let Some(connections) = named_connections(attempt.outgoing, attempt.upstream) {
            attempt.connections = connections;
        }
        self.0.call(attempt).await
    }
}

/// A connection is verified for one name, and so serves no other.
#[inline]
pub(super) fn named_connections(
    outgoing: &Outgoing<'_>,
    upstream: &LocalUpstream,
) -> Option<Rc<ConnectionPool>> {
    let (request, config) = (outgoing.request, &outgoing.pool.shared.config);
    let name = config
        .tls
        .as_ref()?
        .server_name_for(&request.values())
        .ok()??;
    let variant = Variant {
        protocol: config.protocol,
        server_name: Some(name),
    };
    Some(upstream.variant(variant, request.began))
}
