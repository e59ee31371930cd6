//! The head that the client gets, whether an upstream's or our own.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Version};
use hyper::ext::ReasonPhrase;

use super::admit::Call;
use super::forward::Pick;
use super::problem::{self, Problem};
use super::tunnel::Tunnel;
use super::{Handover, Reply, Wait, caching};
use crate::routing::key::host_name;
use crate::telemetry::stats::micros;
use crate::upstream::{Exchange, ResponseHead};

impl Call {
    /// Passes on an upstream's answer, whose headers are in place already.
    pub(super) fn relay(
        mut self,
        head: ResponseHead,
        exchange: Exchange,
        mut pick: Pick,
    ) -> Response<Reply> {
        pick.lease.backend.link.target.failures.clear();
        if let Some(copies) = pick.extras.as_mut().and_then(|extras| extras.copies.take()) {
            copies.send(&self.visit.session.worker, &self.visit.upload);
        }
        let patience = self.account(head.status, Some(&mut pick));
        let mut response = if head.status == StatusCode::SWITCHING_PROTOCOLS {
            let Self {
                head: mut request,
                visit,
                ..
            } = self;
            request
                .headers
                .insert(CONNECTION, HeaderValue::from_static("Upgrade"));
            if let Some((upstream, early)) = exchange.into_tunnel() {
                let session = visit.session.clone();
                session.handover.set(Some(Handover::Tunnel(Box::new(Tunnel {
                    upstream,
                    early,
                    timeout: patience,
                    visit,
                    _lease: pick.lease,
                }))));
            }
            response(head.status, request.headers, Reply::switching())
        } else {
            // A stream that began before the upload ended may well see it through.
            let is_duplex = |headers: &HeaderMap| {
                head.status.is_success()
                    && !exchange.is_finished()
                    && !headers.contains_key(CONTENT_LENGTH)
            };
            let is_early = !self.visit.upload.is_complete() && !is_duplex(&self.head.headers);
            self.announce_close(is_early);
            response(
                head.status,
                self.head.headers,
                Reply::relay(exchange, pick.lease, self.visit, patience),
            )
        };
        if let Some(reason) = head
            .reason
            .and_then(|reason| ReasonPhrase::try_from(reason).ok())
        {
            response.extensions_mut().insert(reason);
        }
        response
    }

    /// Answers a routed request that no upstream did. `pick` is the last one tried.
    #[cold]
    pub(super) fn fail(
        mut self,
        problem: &'static Problem,
        mut pick: Option<Pick>,
    ) -> Response<Reply> {
        let text = problem.describe(&mut self.head.headers);
        // An upstream that failed is no reason to give up the pin that a client has.
        if let Some(extras) = pick
            .as_mut()
            .and_then(|pick| pick.extras.as_mut())
            .filter(|extras| extras.is_pinned)
        {
            extras.pin = None;
        }
        self.account(problem.status, pick.as_mut());
        let pool = self.route().1.pool.config.clone();
        self.visit
            .note(|record| (record.pool, record.error) = (Some(pool), Some(problem.message())));
        self.answer(problem.status, text)
    }

    #[cold]
    pub(super) fn refuse(mut self, problem: &'static Problem) -> Response<Reply> {
        self.visit
            .session
            .worker
            .refused(problem.refusal, self.head.client, problem.message());
        self.visit
            .note(|record| record.error = Some(problem.message()));
        let text = problem.describe(&mut self.head.headers);
        self.answer(problem.status, text)
    }

    /// To HTTPS on its usual port, which is where clients find it whatever port we listen on.
    #[cold]
    pub(super) fn redirect(mut self) -> Response<Reply> {
        let host = host_name(self.head.host().unwrap_or_default());
        let target = self.head.target().trim_start_matches('*').as_bytes();
        let Ok(location) = HeaderValue::from_bytes(&[b"https://", &host[..], target].concat())
        else {
            return self.refuse(problem::BAD_TARGET);
        };
        self.head.headers.clear();
        self.head.headers.insert(LOCATION, location);
        self.answer(StatusCode::PERMANENT_REDIRECT, Bytes::new())
    }

    fn answer(mut self, status: StatusCode, text: Bytes) -> Response<Reply> {
        self.announce_close(!self.visit.upload.is_complete() || self.visit.session.surplus);
        self.visit.note(|record| record.status = status.as_u16());
        let text = if self.head.method == Method::HEAD {
            Bytes::new()
        } else {
            text
        };
        let patience = self.view.snapshot.config.limits.idle_timeout;
        response(
            status,
            self.head.headers,
            Reply::text(text, self.visit, patience),
        )
    }

    /// Counts a routed request's reply and makes the route's and the pool's edits to it.
    /// Returns the pool's `stream_timeout`.
    fn account(&mut self, status: StatusCode, pick: Option<&mut Pick>) -> Duration {
        let mut headers = std::mem::take(&mut self.head.headers);
        let (route, lane) = self.route();
        let (counters, elapsed) = (
            lane.pool.stats.of(self.visit.session.worker.id),
            self.visit.began.elapsed(),
        );
        counters.latency.record(micros(elapsed));
        for name in &route.response_headers.remove {
            headers.remove(name);
        }
        for (name, value) in &route.response_headers.set {
            headers.insert(name, value.clone());
        }
        if let Some(pick) = pick {
            let counters = pick.lease.counters();
            counters.responses.count(status.as_u16());
            counters.latency_micros.add(micros(elapsed));
            if let Some(name) = &lane.pool.config.upstream_header
                && let Ok(value) = HeaderValue::from_bytes(pick.lease.backend.name.as_bytes())
            {
                headers.insert(name, value);
            }
            if let Some(pin) = pick.extras.as_mut().and_then(|extras| extras.pin.take()) {
                headers.append(SET_COOKIE, pin);
                caching::make_private(&mut headers);
            }
        } else {
            counters.unplaced.count(status.as_u16());
        }
        let patience = lane.settings.stream_timeout;
        self.visit.session.wait.set(Some(Wait::Client(patience)));
        self.visit
            .note(|record| (record.status, record.head) = (status.as_u16(), Some(elapsed)));
        self.head.headers = headers;
        patience
    }

    /// Tells an HTTP/1 client that this reply is the connection's last, if it is.
    fn announce_close(&mut self, is_last: bool) {
        if (is_last || self.visit.session.worker.draining.get())
            && self.head.version != Version::HTTP_2
        {
            self.visit.session.is_closing.set(true);
            self.head
                .headers
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
    }
}

fn response(status: StatusCode, headers: HeaderMap, body: Reply) -> Response<Reply> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}
