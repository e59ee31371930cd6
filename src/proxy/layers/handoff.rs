//! A pool's `handoff`: tells a key's new owner who had it before.

use http::HeaderName;

use crate::proxy::stages::{Answer, Attempt, AttemptService};
use crate::upstream::Failure;

static PREVIOUS_UPSTREAM: HeaderName = HeaderName::from_static("ringway-previous-upstream");
static PREVIOUS_ADDRESS: HeaderName = HeaderName::from_static("ringway-previous-address");

pub struct Handoff<S>(pub S);

impl<S: AttemptService> AttemptService for Handoff<S> {
    async fn call(&self, attempt: &mut Attempt<'_>) -> Result<Answer, Failure> {
        let (balancer, affinity) = (attempt.outgoing.pool.balancer(), &attempt.outgoing.affinity);
        if let Some(previous) = balancer.previous(affinity, attempt.index, attempt.began) {
            attempt.headers.extend([
                (&PREVIOUS_UPSTREAM, previous.name.to_owned()),
                (&PREVIOUS_ADDRESS, previous.address.to_owned()),
            ]);
        }
        self.0.call(attempt).await
    }
}
