//! NTLM and Negotiate log in a connection, not a request. Shared, it would serve strangers as that
//! user. So it serves one client connection alone, keeps serving it, and closes with it.

use crate::config::Protocol;
use crate::proxy::response::Response;
use crate::proxy::stages::{Answer, Attempt, AttemptService, Outgoing, OutgoingService};
use crate::upstream::Failure;

/// Keeps a client that has no key on the upstream that it logged in to.
pub struct AuthAffinity<S>(pub S);

impl<S: OutgoingService> OutgoingService for AuthAffinity<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        if let Some(private) = outgoing.request.client.private_pools.get()
            && outgoing.affinity.key.is_none()
        {
            let mut upstreams = outgoing.pool.shared.upstreams.iter();
            outgoing.affinity.preferred =
                upstreams.position(|upstream| private.has(&upstream.target));
        }
        self.0.call(outgoing).await
    }
}

/// Gives such a client connections of its own.
pub struct PrivateConnection<S>(pub S);

impl<S: AttemptService> AttemptService for PrivateConnection<S> {
    async fn call(&self, attempt: &mut Attempt<'_>) -> Result<Answer, Failure> {
        let (request, target) = (attempt.outgoing.request, &attempt.connections.target);
        let private = &request.client.private_pools;
        if request.head.logs_in && target.protocol == Protocol::Http1 {
            attempt.connections = private.get_or_init(Box::default).get_or_add(target);
        } else if let Some(pool) = private.get().and_then(|private| private.get(target)) {
            attempt.connections = pool;
        }
        self.0.call(attempt).await
    }
}
