//! Tries upstreams until one answers.

use std::convert::Infallible;
use std::future::poll_fn;
use std::time::{Instant, SystemTime};

use http::{HeaderValue, Response};
use tracing::warn;

use super::Reply;
use super::admit::{Call, Verdict};
use super::copies::{self, Copies};
use super::lease::Lease;
use super::outgoing::Outgoing;
use super::problem::{self, Problem};
use super::retry::{Attempts, Next};
use super::view::Lane;
use crate::config::{Protocol, Route};
use crate::routing::Previous;
use crate::telemetry::stats::{Retry, uptime_millis};
use crate::upstream::{Exchange, Failure, ResponseHead, Upload};

/// The upstream that a request is being offered to, and what follows from that choice.
pub(super) struct Pick {
    pub lease: Lease,
    index: usize,
    /// `None` in most pools.
    pub extras: Option<Box<Extras>>,
}

#[derive(Default)]
pub(super) struct Extras {
    /// The pin to set.
    pub pin: Option<HeaderValue>,
    /// The client has a valid one already.
    pub is_pinned: bool,
    pub copies: Option<Copies>,
    /// The name and address of who had the key.
    previous: Option<(String, String)>,
}

// An `async fn` would hold its argument twice.
#[expect(clippy::manual_async_fn)]
pub(super) fn forward(mut call: Call) -> impl Future<Output = Result<Response<Reply>, Infallible>> {
    async move {
        let mut pick = match call.verdict {
            Verdict::Route(_) => match call
                .prepare()
                .and_then(|()| call.pick(&[], call.visit.began))
            {
                Ok(pick) => pick,
                Err(problem) => return Ok(call.fail(problem, None)),
            },
            Verdict::Redirect => return Ok(call.redirect()),
            Verdict::Refuse(problem) => return Ok(call.refuse(problem)),
        };
        let mut attempts = Attempts::default();
        loop {
            call.visit.note(|record| record.attempts += 1);
            let started = match call.reuse(&pick, &attempts) {
                Some(started) => started,
                // Boxed, so that requests which need no new connection do not carry its state.
                None => Box::pin(call.open(&pick)).await,
            };
            let failure = match started {
                Ok(mut exchange) => match call.hear(&mut exchange).await {
                    Ok(head) => return Ok(call.relay(head, exchange, pick)),
                    Err(failure) => failure,
                },
                Err(failure) => failure,
            };
            if !call.retry(&failure, &mut pick, &mut attempts) {
                return Ok(call.fail(Problem::of(&failure.cause), Some(pick)));
            }
        }
    }
}

impl Call {
    /// Only of a request that has a route.
    pub(super) fn route(&self) -> (&Route, &Lane) {
        let Verdict::Route(index) = self.verdict else {
            unreachable!("only routed requests are forwarded");
        };
        let route = &self.view.snapshot.config.routes[index];
        (route, self.view.lane(route.pool))
    }

    fn prepare(&mut self) -> Result<(), &'static Problem> {
        let (_, lane) = self.route();
        lane.budget.earn(self.visit.began);
        let (upload, config) = (&self.visit.upload, &lane.pool.config);
        if upload.is_absent() {
            return Ok(());
        }
        if upload.is_announced_too_large() {
            return Err(problem::BODY_TOO_LARGE);
        }
        // Any request may have to start again if it was read before it could be sent.
        let is_read_early = upload.length().is_some() || config.protocol == Protocol::Http2;
        let keep = match self.copy_count() {
            1.. => copies::MAX_BODY,
            0 if self.head.method.is_idempotent() || is_read_early => Upload::REPLAY_LIMIT,
            0 => 0,
        };
        let may_pipe = self.visit.session.may_pipe.get() && lane.pool.is_bare;
        self.visit.upload.keep(keep);
        if may_pipe {
            self.visit.session.tap.replace(self.visit.upload.divert());
        }
        Ok(())
    }

    /// Chooses an upstream. The key is read afresh for each choice, since it borrows the headers.
    fn pick(&mut self, tried: &[usize], now: Instant) -> Result<Pick, &'static Problem> {
        let (session, (_, lane)) = (&self.visit.session, self.route());
        let (pool, worker) = (&lane.pool, session.worker.id);
        let counters = pool.stats.of(worker);
        let affinity = pool
            .affinity(self.head.sources(), session.nonce, unix_time)
            .ok_or(problem::NO_KEY)?;
        let (kind, digest) = (
            affinity.kind,
            self.visit
                .record
                .as_ref()
                .and(affinity.key.as_ref())
                .map(|key| key.digest()),
        );
        if tried.is_empty() {
            counters.keys[kind as usize].increment();
        }
        let pick = pool
            .choose(&affinity, tried, &lane.turn, now)
            .map(|choice| {
                let index = choice.upstream;
                let lease = Lease::new(lane.backend(index).clone(), worker, choice.counted);
                lease.counters().last_request.set(uptime_millis(now));
                counters.spills.add(choice.spilled.into());
                let mut pick = Pick {
                    lease,
                    index,
                    extras: None,
                };
                if let Some(pin) = pool.pin(&affinity, index, session.over_tls, unix_time) {
                    let extras = pick.extras.get_or_insert_default();
                    (extras.pin, extras.is_pinned) = (Some(pin), affinity.pin.is_some());
                }
                if let count @ 1.. = self.copy_count() {
                    let to = pool
                        .replicas(&affinity, index, count, now)
                        .into_iter()
                        .map(|index| lane.backend(index).clone());
                    let copies = Copies::new(&self.outgoing(&pick), to.collect(), lane.settings);
                    pick.extras.get_or_insert_default().copies = Some(copies);
                }
                if let Some(Previous { name, address }) = pool.previous(&affinity, index, now) {
                    pick.extras.get_or_insert_default().previous =
                        Some((name.into(), address.into()));
                }
                pick
            });
        self.visit.note(|record| {
            (record.key_kind, record.key_digest) = (kind, digest);
            if let Some(pick) = &pick {
                record.backend = Some(pick.lease.backend.clone());
            }
        });
        pick.ok_or(problem::NO_UPSTREAM)
    }

    fn copy_count(&self) -> usize {
        let replication = self.route().1.pool.config.replication.as_ref();
        replication
            .filter(|wanted| wanted.methods.contains(&self.head.method))
            .map_or(0, |wanted| wanted.copies - 1)
    }

    fn outgoing<'a>(&'a self, pick: &'a Pick) -> Outgoing<'a> {
        let previous = pick
            .extras
            .as_ref()
            .and_then(|extras| extras.previous.as_ref());
        Outgoing {
            head: &self.head,
            route: self.route().0,
            peer: self.visit.session.peer_text(),
            over_tls: self.visit.session.over_tls,
            is_empty: self.visit.upload.length() == Some(0),
            request_id: self.visit.record.as_ref().map(|record| record.request_id()),
            previous: previous.map(|(name, address)| Previous { name, address }),
        }
    }

    fn reuse(&self, pick: &Pick, attempts: &Attempts) -> Option<Result<Exchange, Failure>> {
        if attempts.is_second {
            return None;
        }
        let now = if attempts.tried.is_empty() {
            self.visit.began
        } else {
            Instant::now()
        };
        (pick.lease.backend.link).reuse(
            &self.outgoing(pick),
            &self.visit.upload,
            &self.route().1.settings,
            now,
        )
    }

    async fn open(&self, pick: &Pick) -> Result<Exchange, Failure> {
        let link = &pick.lease.backend.link;
        let exchange = link
            .open(
                &self.outgoing(pick),
                &self.visit.upload,
                &self.route().1.settings,
            )
            .await?;
        pick.lease
            .counters()
            .connections
            .add(exchange.is_first().into());
        Ok(exchange)
    }

    /// The reply's headers take the place of the request's, whose map hyper then keeps for the next.
    fn hear(
        &mut self,
        exchange: &mut Exchange,
    ) -> impl Future<Output = Result<ResponseHead, Failure>> {
        poll_fn(|cx| {
            (self.visit)
                .with_upload(|upload| exchange.poll_head(cx, upload, &mut self.head.headers))
        })
    }

    /// Accounts for a failure, and readies another attempt if there is to be one.
    #[cold]
    fn retry(&mut self, failure: &Failure, pick: &mut Pick, attempts: &mut Attempts) -> bool {
        let now = Instant::now();
        self.blame(failure, pick, attempts, now);
        let config = &self.route().1.pool.config;
        let retries = if config.failover { config.retries } else { 0 };
        let Some((next, reason)) =
            attempts.next(failure, self.head.method.is_idempotent(), retries)
        else {
            return false;
        };
        if !self.visit.upload.rewind() {
            return false;
        }
        let (backend, worker) = (pick.lease.backend.clone(), self.visit.session.worker.id);
        let count =
            |reason: Retry| backend.pool_stats.of(worker).retries[reason as usize].increment();
        if failure.sent && !backend.budget.spend(now) {
            count(Retry::Denied);
            return false;
        }
        attempts.take(next, failure, pick.index);
        if next == Next::Other {
            let Ok(other) = self.pick(&attempts.tried, now) else {
                return false;
            };
            *pick = other;
        }
        count(reason);
        true
    }

    fn blame(&self, failure: &Failure, pick: &Pick, attempts: &Attempts, now: Instant) {
        let backend = &pick.lease.backend;
        if failure.cause.is_clients() {
            return;
        }
        if failure.is_local() {
            self.view.close_idle();
        } else {
            pick.lease.counters().failures.increment();
        }
        if attempts.blames(failure) {
            backend.link.target.failures.add();
        }
        let is_routine = failure.stale
            && failure.is_connection()
            && failure.is_safe_to_resend(self.head.method.is_idempotent());
        if !is_routine && let Some(suppressed) = self.visit.session.worker.failures.allow(now) {
            warn!(pool = &*backend.pool, upstream = &*backend.name, error = %failure, suppressed, "request failed upstream");
        }
    }
}

fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_secs())
}
