//! `replication`: best-effort copies of a request, which no client waits for.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::time::Instant;

use http::{HeaderMap, HeaderName};

use super::Worker;
use super::lease::Lease;
use super::view::Backend;
use crate::telemetry::stats::CopyOutcome;
use crate::upstream::{Exchange, Failure, OwnedHead, RequestHead, Settings, Upload};

/// The largest body that is copied.
pub const MAX_BODY: usize = 1 << 20;

/// What one worker's copies may hold, each charged `OVERHEAD` beside its size.
const MAX_BYTES: usize = 64 << 20;
const OVERHEAD: usize = 16 << 10;

/// So that one hung upstream leaves room for the copies to the others.
const MAX_TO_ONE_UPSTREAM: usize = 256;

const REPLICA: HeaderName = HeaderName::from_static("ringway-replica");

/// The bytes that a worker's copies in flight are charged.
#[derive(Default)]
pub struct Allowance(Cell<usize>);

/// Made before the request is sent, since its headers then give way to the reply's.
pub struct Copies {
    head: OwnedHead,
    to: Vec<Rc<Backend>>,
    settings: Settings,
}

/// One copy's share of the allowance.
struct Charge {
    worker: Rc<Worker>,
    lease: Lease,
    bytes: usize,
}

impl Allowance {
    pub fn is_unused(&self) -> bool {
        self.0.get() == 0
    }
}

impl Copies {
    pub fn new(request: &impl RequestHead, to: Vec<Rc<Backend>>, settings: Settings) -> Self {
        Self {
            head: OwnedHead::of(request),
            to,
            settings,
        }
    }

    /// Starts each copy, or counts it as dropped.
    pub fn send(self, worker: &Rc<Worker>, upload: &Upload) {
        let body = upload.copy();
        let head_size: usize = self
            .head
            .headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len())
            .sum();
        let bytes = OVERHEAD
            + head_size
            + self.head.target.len()
            + body.as_ref().map_or(0, |(data, _)| data.len());
        for (number, backend) in (1_usize..).zip(self.to) {
            let fits = worker.copies.0.get() + bytes <= MAX_BYTES
                && backend.copies.get() < MAX_TO_ONE_UPSTREAM;
            let Some((data, trailers)) = body.clone().filter(|_| fits) else {
                count(&backend, worker, CopyOutcome::Dropped);
                continue;
            };
            let mut head = self.head.clone();
            head.headers.insert(REPLICA, number.into());
            let charge = Charge::new(worker.clone(), backend, bytes);
            tokio::task::spawn_local(async move {
                let limit = self
                    .settings
                    .connect_timeout
                    .saturating_add(self.settings.response_timeout);
                let sent = deliver(
                    &charge.lease,
                    &head,
                    Upload::whole(data, trailers),
                    &self.settings,
                );
                let delivered = matches!(tokio::time::timeout(limit, sent).await, Ok(Some(true)));
                let outcome = if delivered {
                    CopyOutcome::Delivered
                } else {
                    CopyOutcome::Failed
                };
                count(&charge.lease.backend, &charge.worker, outcome);
            });
        }
    }
}

/// Whether the upstream took the copy without a server error.
async fn deliver(
    lease: &Lease,
    head: &OwnedHead,
    mut upload: Upload,
    settings: &Settings,
) -> Option<bool> {
    let link = &lease.backend.link;
    let mut pooled = link.reuse(head, &upload, settings, Instant::now());
    loop {
        let is_pooled = pooled.is_some();
        let exchange = match pooled.take() {
            Some(exchange) => exchange,
            None => link.open(head, &upload, settings).await,
        };
        match answer(exchange, &mut upload).await {
            Ok((mut exchange, accepted)) => {
                while poll_fn(|cx| exchange.poll_frame(cx, &mut upload))
                    .await
                    .ok()?
                    .is_some()
                {}
                link.recycle(exchange, Instant::now());
                return Some(accepted);
            }
            Err(failure)
                if is_pooled
                    && failure.stale
                    && failure.is_safe_to_resend(head.method.is_idempotent())
                    && upload.rewind() => {}
            Err(_) => return None,
        }
    }
}

async fn answer(
    exchange: Result<Exchange, Failure>,
    upload: &mut Upload,
) -> Result<(Exchange, bool), Failure> {
    let (mut exchange, mut headers) = (exchange?, HeaderMap::new());
    let head = poll_fn(|cx| exchange.poll_head(cx, upload, &mut headers)).await?;
    Ok((exchange, !head.status.is_server_error()))
}

fn count(backend: &Backend, worker: &Worker, outcome: CopyOutcome) {
    backend.pool_stats.of(worker.id).copies[outcome as usize].increment();
}

impl Charge {
    fn new(worker: Rc<Worker>, backend: Rc<Backend>, bytes: usize) -> Self {
        worker.copies.0.update(|held| held + bytes);
        backend.copies.update(|count| count + 1);
        Self {
            lease: Lease::new(backend, worker.id, false),
            worker,
            bytes,
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.worker.copies.0.update(|held| held - self.bytes);
        self.lease.backend.copies.update(|count| count - 1);
    }
}
