//! Chooses an upstream, and tries others until one answers. `Attempts` has the rules.

use std::time::Instant;

use http::header::CONNECTION;
use http::{HeaderValue, StatusCode};

use crate::config::Protocol;
use crate::proxy::attempts::{Attempts, Next};
use crate::proxy::body::{Body, Relay};
use crate::proxy::error::{self, Error};
use crate::proxy::in_flight::InFlight;
use crate::proxy::response::Response;
use crate::proxy::stages::{Answer, Attempt, AttemptService, Outgoing, OutgoingService};
use crate::telemetry::stats::{self, uptime_millis};
use crate::upstream::{Failure, Upload};

pub struct Retry<S>(pub S);

/// The upstream that the request is being offered to.
struct Chosen {
    index: usize,
    in_flight: InFlight,
}

impl<S: AttemptService> OutgoingService for Retry<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let mut began = outgoing.request.began;
        outgoing.pool.retry_budget.earn(began);
        keep_body(outgoing);
        let Some(mut chosen) = choose(outgoing, &[], began) else {
            return Response::error(error::NO_UPSTREAM);
        };
        let mut attempts = Attempts::default();
        loop {
            outgoing.request.note(|outcome| outcome.attempts += 1);
            let upstream = &*chosen.in_flight.upstream;
            let mut attempt = Attempt {
                outgoing,
                upstream,
                index: chosen.index,
                began,
                connections: upstream.connections.clone(),
                needs_new_connection: attempts.needs_new_connection(),
                is_replay: attempts.is_replay(),
                headers: Vec::new(),
            };
            let result = self.0.call(&mut attempt).await;
            let Attempt { connections, .. } = { attempt };
            let failure = match result {
                Ok(Answer {
                    mut response,
                    exchange,
                }) => {
                    response.upstream = Some(chosen.index);
                    let in_flight = chosen.in_flight;
                    let relay = Relay {
                        exchange,
                        connections,
                        in_flight,
                    };
                    return with_body(response, relay, outgoing);
                }
                Err(failure) => failure,
            };
            began = Instant::now();
            if !prepare_retry(outgoing, &failure, &mut chosen, &mut attempts, began) {
                let mut response = Response::error(Error::of(&failure.cause));
                response.upstream = Some(chosen.index);
                return response;
            }
        }
    }
}

fn keep_body(outgoing: &Outgoing<'_>) {
    let mut upload = outgoing.request.upload.borrow_mut();
    if upload.is_absent() {
        return;
    }
    // Any request may have to start again if it was read before it could be sent.
    let is_read_early =
        upload.length().is_some() || outgoing.pool.shared.config.protocol == Protocol::Http2;
    if is_read_early || outgoing.request.head.method.is_idempotent() {
        upload.keep(Upload::REPLAY_LIMIT);
    }
}

fn choose(outgoing: &Outgoing<'_>, tried: &[usize], now: Instant) -> Option<Chosen> {
    let pool = outgoing.pool;
    let choice = (pool.shared).choose(&outgoing.affinity, tried, &pool.rotation, now)?;
    let upstream = pool.upstream(choice.upstream);
    upstream.counters().last_request.set(uptime_millis(now));
    pool.counters().spills.add(choice.spilled.into());
    (outgoing.request).note(|outcome| outcome.upstream = Some(upstream.name.clone()));
    Some(Chosen {
        index: choice.upstream,
        in_flight: InFlight::new(upstream.clone(), choice.counted),
    })
}

fn with_body(mut response: Box<Response>, relay: Relay, outgoing: &Outgoing<'_>) -> Box<Response> {
    let is_switching = response.status == StatusCode::SWITCHING_PROTOCOLS;
    if is_switching {
        (response.headers).insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    }
    response.body = Body::upstream(relay, is_switching, outgoing.settings().stream_timeout);
    response
}

/// Readies another attempt, if there is to be one.
#[cold]
fn prepare_retry(
    outgoing: &Outgoing<'_>,
    failure: &Failure,
    chosen: &mut Chosen,
    attempts: &mut Attempts,
    now: Instant,
) -> bool {
    let (request, pool) = (outgoing.request, outgoing.pool);
    let config = &pool.shared.config;
    let retries = if config.failover { config.retries } else { 0 };
    let Some((next, reason)) = attempts.next(failure, request.head.method.is_idempotent(), retries)
    else {
        return false;
    };
    if !request.upload.borrow_mut().rewind() {
        return false;
    }
    let count = |reason: stats::Retry| pool.counters().retries[reason as usize].increment();
    if failure.sent && !pool.retry_budget.spend(now) {
        count(stats::Retry::Denied);
        return false;
    }
    attempts.take(next, failure, chosen.index);
    if next == Next::Other {
        let Some(other) = choose(outgoing, &attempts.tried, now) else {
            return false;
        };
        *chosen = other;
    }
    count(reason);
    true
}
