//! Counts each response, and how long its head took, for its pool and its upstream.

use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};
use crate::telemetry::stats::micros;

pub struct Metrics<S>(pub S);

impl<S: OutgoingService> OutgoingService for Metrics<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let response = self.0.call(outgoing).await;
        let (pool, status) = (outgoing.pool, response.status.as_u16());
        let latency = micros(outgoing.request.began.elapsed());
        let counters = pool.counters();
        counters.latency.record(latency);
        counters.codes.count(response.status);
        match response
            .upstream
            .map(|index| pool.upstream(index).counters())
        {
            Some(upstream) => {
                upstream.responses.count(status);
                upstream.latency_micros.add(latency);
            }
            None => counters.unplaced.count(status),
        }
        response
    }
}
