//! A pool's `max_requests`: further requests wait in order for their own upstream.

use std::rc::Rc;
use std::time::Instant;

use crate::proxy::stages::{Answer, Attempt, AttemptService};
use crate::routing::Permit;
use crate::telemetry::stats::Counter;
use crate::upstream::{Cause, Failure};

pub struct Queue<S>(pub S);

impl<S: AttemptService> AttemptService for Queue<S> {
    async fn call(&self, attempt: &mut Attempt<'_>) -> Result<Answer, Failure> {
        let permit = match attempt.outgoing.pool.shared.config.max_requests {
            Some(max_requests) => Some(Rc::new(Box::pin(wait(attempt, max_requests)).await?)),
            None => None,
        };
        let mut answer = self.0.call(attempt).await?;
        if let Some(permit) = permit {
            answer.response.body.hold(permit);
        }
        Ok(answer)
    }
}

/// Counts a request as queued until it is dropped, as when its client leaves.
struct Queued<'a>(&'a Counter);

async fn wait(attempt: &mut Attempt<'_>, max_requests: usize) -> Result<Permit, Failure> {
    let (load, counters) = (&attempt.upstream.loads[0], attempt.upstream.counters());
    if let Some(permit) = load.try_admit(max_requests) {
        return Ok(permit);
    }
    counters.queued.increment();
    let _queued = Queued(&counters.queued);
    let timeout = attempt.outgoing.pool.shared.config.queue_timeout;
    let permit = tokio::time::timeout(timeout, load.admit(max_requests)).await;
    attempt.began = Instant::now();
    permit.ok().flatten().ok_or_else(|| {
        counters.queue_timeouts.increment();
        Failure::unsent(Cause::QueueTimeout)
    })
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.0.decrement();
    }
}
