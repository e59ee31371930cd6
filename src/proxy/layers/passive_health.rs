//! Tells the health checks what requests find out about an upstream, and logs each failure.

use std::rc::Rc;
use std::time::Instant;

use tracing::warn;

use crate::proxy::stages::{Answer, Attempt, AttemptService};
use crate::upstream::{Cause, Failure};

pub struct PassiveHealth<S>(pub S);

impl<S: AttemptService> AttemptService for PassiveHealth<S> {
    async fn call(&self, attempt: &mut Attempt<'_>) -> Result<Answer, Failure> {
        let result = self.0.call(attempt).await;
        match &result {
            Ok(_) => attempt.upstream.connections.target.failures.clear(),
            Err(failure) if failure.cause.is_clients() || failure.is_refusal() => {}
            Err(failure) => report(attempt, failure),
        }
        result
    }
}

#[cold]
fn report(attempt: &Attempt<'_>, failure: &Failure) {
    let (request, upstream) = (attempt.outgoing.request, attempt.upstream);
    if failure.is_local() {
        request.local.close_idle();
    } else {
        upstream.counters().failures.increment();
    }
    // A request that has killed one connection proves nothing by killing another.
    let may_be_poison = failure.sent && attempt.is_replay;
    // Nor does a server name that the client chose.
    let may_be_misnamed = matches!(failure.cause, Cause::Tls(_))
        && !Rc::ptr_eq(&attempt.connections, &upstream.connections);
    if failure.is_connection() && !failure.stale && !may_be_poison && !may_be_misnamed {
        upstream.connections.target.failures.add();
    }
    let is_routine = failure.allows_resend(request.head.method.is_idempotent()) && failure.stale;
    if !is_routine && let Some(suppressed) = request.client.worker.failures.allow(Instant::now()) {
        warn!(
            pool = &*attempt.outgoing.pool.name,
            upstream = &*upstream.name,
            error = %failure,
            suppressed,
            "request failed upstream"
        );
    }
}
