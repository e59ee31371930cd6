//! Chooses an upstream, and tries others until one answers. `RetryState` has the rules.

use std::rc::Rc;
use std::time::Instant;

use http::header::CONNECTION;
use http::{HeaderValue, StatusCode};

use crate::config::Protocol;
use crate::proxy::body::Relay;
use crate::proxy::error::{self, Error};
use crate::proxy::in_flight::InFlight;
use crate::proxy::response::Response;
use crate::proxy::retry_state::{Next, RetryState};
use crate::proxy::stages::{Answer, Attempt, AttemptService, Outgoing, OutgoingService};
use crate::telemetry::stats::{self, uptime_millis};
use crate::upstream::{ConnectionPool, Failure, Upload};

/// The largest body that survives a GOAWAY.
const MAX_REFUSED_BODY: usize = 1 << 20;

pub struct Balance<S>(pub S);

/// The upstream that the request is being offered to.
struct Chosen {
    index: usize,
    in_flight: InFlight,
}

impl<S: AttemptService> OutgoingService for Balance<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let mut began = outgoing.request.began;
        outgoing.pool.retry_budget.earn(began);
        keep_body(outgoing);
        let Some(mut chosen) = choose(outgoing, &[], began) else {
            return Response::error(error::NO_UPSTREAM);
        };
        let mut state = RetryState::default();
        loop {
            outgoing.request.note(|outcome| outcome.attempts += 1);
            let upstream = &*chosen.in_flight.upstream;
            let mut attempt = Attempt {
                outgoing,
                upstream,
                index: chosen.index,
                began,
                connections: upstream.connections.clone(),
                needs_new_connection: state.needs_new_connection(),
                is_replay: state.is_replay(),
                headers: Vec::new(),
            };
            let result = self.0.call(&mut attempt).await;
            let Attempt { connections, .. } = { attempt };
            match result {
                Ok(answer) => {
                    let status = answer.response.status.as_u16();
                    let retry_on = &outgoing.pool.shared.config.retry_on;
                    if !retry_on.iter().any(|listed| listed.contains(&status))
                        || !prepare_status_retry(outgoing, &mut chosen, &mut state)
                    {
                        return with_body(answer, connections, chosen, outgoing);
                    }
                    (outgoing.was_declined, began) = (true, Instant::now());
                }
                Err(failure) => {
                    began = Instant::now();
                    if !prepare_retry(outgoing, &failure, &mut chosen, &mut state, began) {
                        let mut response = Response::error(Error::of(&failure.cause));
                        response.upstream = Some(chosen.index);
                        response.body.reset = failure.cause.reset_code();
                        return response;
                    }
                }
            }
        }
    }
}

fn keep_body(outgoing: &Outgoing<'_>) {
    let mut upload = outgoing.request.upload.borrow_mut();
    if upload.is_absent() {
        return;
    }
    // Any request may have to start again: one that an HTTP/2 upstream turns away unprocessed, and
    // one with a length, which is read before it can be sent.
    if outgoing.pool.shared.config.protocol == Protocol::Http2 {
        upload.keep(MAX_REFUSED_BODY);
    } else if upload.length().is_some() || outgoing.request.head.method.is_idempotent() {
        upload.keep(Upload::REPLAY_LIMIT);
    }
}

fn choose(outgoing: &Outgoing<'_>, tried: &[usize], now: Instant) -> Option<Chosen> {
    let pool = outgoing.pool;
    let choice = pool
        .balancer()
        .choose(&outgoing.affinity, tried, &pool.rotation, now)?;
    let upstream = pool.upstream(choice.upstream);
    upstream.counters().last_request.set(uptime_millis(now));
    pool.counters().spills.add(choice.spilled.into());
    (outgoing.request).note(|outcome| outcome.upstream = Some(upstream.name.clone()));
    Some(Chosen {
        index: choice.upstream,
        in_flight: InFlight::new(upstream.clone(), choice.counted),
    })
}

fn with_body(
    answer: Answer,
    connections: Rc<ConnectionPool>,
    chosen: Chosen,
    outgoing: &Outgoing<'_>,
) -> Box<Response> {
    let Answer {
        mut response,
        exchange,
    } = answer;
    let relay = Relay {
        exchange,
        connections,
        in_flight: chosen.in_flight,
    };
    response.upstream = Some(chosen.index);
    let is_switching = response.status == StatusCode::SWITCHING_PROTOCOLS;
    if is_switching {
        (response.headers).insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    }
    (response.body).relay(relay, is_switching, outgoing.settings.stream_timeout);
    response
}

/// Readies an attempt at another upstream, after a status in `retry_on`. If there is to be none,
/// the response and the upload are untouched.
#[cold]
fn prepare_status_retry(
    outgoing: &Outgoing<'_>,
    chosen: &mut Chosen,
    state: &mut RetryState,
) -> bool {
    let (request, pool, now) = (outgoing.request, outgoing.pool, Instant::now());
    if !request.head.method.is_idempotent()
        || !request.upload.borrow().can_rewind()
        || state.tried.len() >= pool.shared.config.retries
    {
        return false;
    }
    // One upstream may decline all of its keys, which is more than the budget would cover.
    if state.decline(chosen.index) && !pool.retry_budget.spend(now) {
        count(outgoing, stats::Retry::Denied);
        return false;
    }
    let Some(other) = choose(outgoing, &state.tried, now) else {
        return false;
    };
    *chosen = other;
    count(outgoing, stats::Retry::Status);
    request.upload.borrow_mut().rewind()
}

fn count(outgoing: &Outgoing<'_>, reason: stats::Retry) {
    outgoing.pool.counters().retries[reason as usize].increment();
}

/// Readies another attempt after a failure, if there is to be one.
#[cold]
fn prepare_retry(
    outgoing: &Outgoing<'_>,
    failure: &Failure,
    chosen: &mut Chosen,
    state: &mut RetryState,
    now: Instant,
) -> bool {
    let (request, pool) = (outgoing.request, outgoing.pool);
    let config = &pool.shared.config;
    let retries = if config.failover { config.retries } else { 0 };
    let Some((next, reason)) = state.next(failure, request.head.method.is_idempotent(), retries)
    else {
        return false;
    };
    if !request.upload.borrow_mut().rewind() {
        return false;
    }
    if failure.sent && !pool.retry_budget.spend(now) {
        count(outgoing, stats::Retry::Denied);
        return false;
    }
    state.take(next, failure, chosen.index);
    if next == Next::Other {
        let Some(other) = choose(outgoing, &state.tried, now) else {
            return false;
        };
        *chosen = other;
    }
    count(outgoing, reason);
    true
}
