//! A route's `rate_limit`.

use std::time::{Duration, Instant};

use http::header::RETRY_AFTER;

use crate::config;
use crate::placement::Algorithm;
use crate::proxy::error;
use crate::proxy::response::Response;
use crate::proxy::stages::{Routed, RoutedService};
use crate::routing::key;

pub struct RateLimit<S>(pub S);

impl<S: RoutedService> RoutedService for RateLimit<S> {
    async fn call(&self, routed: &Routed<'_>) -> Box<Response> {
        if let Some(limit) = &routed.route.rate_limit
            && let Some(refusal) = check(routed, limit)
        {
            return refusal;
        }
        self.0.call(routed).await
    }
}

#[inline(never)]
fn check(routed: &Routed<'_>, limit: &config::RateLimit) -> Option<Box<Response>> {
    let request = routed.request;
    let limiter = request.local.snapshot.limiter(routed.index)?;
    let verdict = match key::read(&limit.by, Algorithm::default(), &request.values()) {
        // With the index, a header that spells someone's address does not use up their allowance.
        Ok(Some(found)) => (found.key.key())
            .with_bytes(|bytes| limiter.admit((found.index, bytes), Instant::now())),
        Ok(None) => limiter.admit((), Instant::now()),
        Err(_) => return Some(request.refuse(error::UNREAD_BODY)),
    };
    if verdict.overflowed {
        let counters = request.client.worker.counters();
        counters.rate_limit_overflows.increment();
    }
    verdict.wait.map(|wait| refuse(routed, wait))
}

fn refuse(routed: &Routed<'_>, wait: Duration) -> Box<Response> {
    let (request, error) = (routed.request, error::RATE_LIMITED);
    let detail = format_args!("past the rate_limit of route {}", routed.index + 1);
    (request.client.worker).refused(error.refusal, request.head.client, detail);
    let mut response = Response::error(error);
    let seconds = wait.as_millis().div_ceil(1000).max(1) as u64;
    response.headers.insert(RETRY_AFTER, seconds.into());
    // Without the route's CORS headers, a page's script could not read the status.
    if let Ok(edits) = routed.route.response_headers.for_request(&request.values()) {
        edits.apply(&mut response.headers);
    }
    response
}
