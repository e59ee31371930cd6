//! Warns of a pool that loses sessions for want of `sessions`: its upstreams issue their own ids.

use std::time::SystemTime;

use tracing::warn;

use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};
use crate::value::Value;

pub struct Misplaced<S>(pub S);

impl<S: OutgoingService> OutgoingService for Misplaced<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let response = self.0.call(outgoing).await;
        let pool = &outgoing.pool.shared;
        if pool.sessions.is_none()
            && pool.pins.is_none()
            && let Some(upstream) = response.answered_by()
            && let Some(value) = (outgoing.key_values().iter()).find(|value| {
                value.is_named_in(&response.headers)
                    && misplaces(outgoing, value, &response, upstream)
            })
        {
            report(outgoing, value);
        }
        response
    }
}

/// Whether the response issues a key that the client did not have, and that leads elsewhere.
#[cold]
fn misplaces(outgoing: &Outgoing<'_>, value: &Value, response: &Response, upstream: usize) -> bool {
    let (request, pool) = (outgoing.request, outgoing.pool);
    let algorithm = pool.shared.config.algorithm;
    let carried = value.read(&request.values(), algorithm).ok().flatten();
    (value.issued(algorithm, &response.headers, SystemTime::now())).any(|id| {
        Some(&id) != carried.as_ref()
            && pool.balancer().next((&id[..]).into(), &[], request.began) != Some(upstream)
    })
}

#[cold]
fn report(outgoing: &Outgoing<'_>, value: &Value) {
    let pool = outgoing.pool;
    pool.counters().misplaced.increment();
    if pool.shared.stats.sum(|counters| &counters.misplaced) == 1 {
        warn!(
            pool = &*pool.name,
            key = %value,
            "an upstream issued a session id that hashes to another upstream, so the session will be lost; add `sessions = true` to the pool"
        );
    }
}
