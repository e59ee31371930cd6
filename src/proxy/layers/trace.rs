//! `[tracing]`: a span for the request, and one for each attempt.

use std::rc::Rc;

use http::StatusCode;

use crate::proxy::error::Error;
use crate::proxy::request::Request;
use crate::proxy::request_trace::{OpenSpan, RequestTrace};
use crate::proxy::response::Response;
use crate::proxy::stages::{Answer, Attempt, AttemptService, RequestService};
use crate::traces::{self, TRACEPARENT, TRACESTATE};
use crate::upstream::Failure;

pub struct Trace<S>(pub S);

impl<S: RequestService> RequestService for Trace<S> {
    async fn call(&self, request: &Request) -> Box<Response> {
        if request.config().tracing.is_some() {
            start(request);
        }
        let mut response = self.0.call(request).await;
        if let Some(trace) = request.trace.get() {
            trace
                .span
                .set_status(response.status, StatusCode::INTERNAL_SERVER_ERROR);
            response.body.hold(trace.clone());
        }
        response
    }
}

pub struct TraceAttempt<S>(pub S);

impl<S: AttemptService> AttemptService for TraceAttempt<S> {
    async fn call(&self, attempt: &mut Attempt<'_>) -> Result<Answer, Failure> {
        let span =
            (attempt.outgoing.request.trace.get()).map(|trace| start_attempt(trace, attempt));
        let result = self.0.call(attempt).await;
        match (span, &result) {
            (Some(span), Ok(answer)) => {
                span.set_status(answer.response.status, StatusCode::BAD_REQUEST)
            }
            (Some(span), Err(failure)) => {
                span.edit(|span| span.fail(Error::of(&failure.cause).kind()))
            }
            (None, _) => {}
        }
        result
    }
}

#[cold]
fn start(request: &Request) {
    if let Some(tracer) = traces::current() {
        let is_https = request.values().is_https();
        let trace = (request.trace)
            .get_or_init(|| Rc::new(RequestTrace::start(tracer, &request.head, is_https)));
        request.note(|outcome| outcome.trace_id = trace.sampled_id());
    }
}

#[cold]
fn start_attempt(trace: &RequestTrace, attempt: &mut Attempt<'_>) -> Box<OpenSpan> {
    let (outgoing, target) = (attempt.outgoing, &attempt.upstream.connections.target);
    let (span, context) = trace.attempt(
        &outgoing.request.head,
        &target.authority,
        target.tls.is_some(),
    );
    for each in [&trace.span, &span] {
        each.edit(|span| {
            span.text("ringway.pool", &*outgoing.pool.name);
            span.text("ringway.upstream", &*attempt.upstream.name);
            span.text("ringway.key.source", outgoing.affinity.kind.label());
            span.text(
                "ringway.reason",
                if trace.has_retried() {
                    "retry"
                } else {
                    reason(attempt)
                },
            );
        });
    }
    attempt.headers.push((&TRACEPARENT, context.to_string()));
    if !trace.has_parent {
        attempt.headers.push((&TRACESTATE, String::new()));
    }
    Box::new(span)
}

/// Why the first attempt goes where it does.
fn reason(attempt: &Attempt<'_>) -> &'static str {
    let (affinity, balancer) = (&attempt.outgoing.affinity, attempt.outgoing.pool.balancer());
    match (affinity.preferred, &affinity.key) {
        (Some(preferred), _) if preferred != attempt.index => "failover",
        (Some(_), _) if affinity.pin.is_some() => "pin",
        (None, _) if affinity.pin.is_some() => "failover",
        (Some(_), _) => "session",
        (None, None) => "least_busy",
        (None, Some(key))
            if balancer.next(key.key(), &[], attempt.began) == Some(attempt.index) =>
        {
            "hash"
        }
        (None, Some(_)) => "load_bound",
    }
}
