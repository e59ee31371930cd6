//! Reads what the request is to be placed by: its pin, or else its key.

use crate::proxy::error;
use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};
use crate::routing::Affinity;
use crate::routing::pin::unix_time;

pub struct Key<S>(pub S);

impl<S: OutgoingService> OutgoingService for Key<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let (request, pool) = (outgoing.request, outgoing.pool);
        let (values, nonce) = (outgoing.key_values(), request.client.nonce);
        match Affinity::read(&pool.shared, values, &request.values(), nonce, unix_time) {
            Some(affinity) => outgoing.affinity = affinity,
            None => return Response::error(error::NO_KEY),
        }
        let affinity = &outgoing.affinity;
        pool.counters().keys[affinity.kind as usize].increment();
        request.note(|outcome| {
            outcome.key_kind = Some(affinity.kind);
            outcome.key_digest = affinity.key.as_ref().map(|key| key.digest());
        });
        self.0.call(outgoing).await
    }
}
