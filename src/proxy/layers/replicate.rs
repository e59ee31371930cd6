//! A pool's `replication`: best-effort copies of a request, which no client waits for.

use std::future::poll_fn;
use std::rc::Rc;
use std::time::Instant;

use http::{HeaderMap, HeaderName};

use super::server_name::named_connections;
use crate::proxy::forwarded::ForwardedHead;
use crate::proxy::in_flight::InFlight;
use crate::proxy::local::LocalUpstream;
use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};
use crate::proxy::worker::Worker;
use crate::routing::Permit;
use crate::telemetry::stats::CopyOutcome;
use crate::upstream::{Connection, ConnectionPool, Exchange, Failure, OwnedHead, Settings, Upload};

/// The largest body that is copied.
const MAX_BODY: usize = 1 << 20;

/// What one worker's copies may hold, each charged `OVERHEAD` beside its size.
const MAX_BYTES: usize = 64 << 20;
const OVERHEAD: usize = 16 << 10;

/// So that one hung upstream leaves room for the copies to the others.
const MAX_TO_ONE_UPSTREAM: usize = 256;

const REPLICA: HeaderName = HeaderName::from_static("ringway-replica");

pub struct Replicate<S>(pub S);

/// One copy in flight. It holds its part of the worker's and the upstream's limits.
struct Replica {
    worker: Rc<Worker>,
    in_flight: InFlight,
    _permit: Option<Permit>,
    connections: Rc<ConnectionPool>,
    head: OwnedHead,
    upload: Upload,
    settings: Settings,
    size: usize,
}

impl<S: OutgoingService> OutgoingService for Replicate<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        if copies_wanted(outgoing) > 0 {
            outgoing.request.upload.borrow_mut().keep(MAX_BODY);
        }
        let response = self.0.call(outgoing).await;
        if copies_wanted(outgoing) > 0
            && let Some(owner) = response.answered_by()
        {
            send_copies(outgoing, owner);
        }
        response
    }
}

/// How many upstreams get the request besides its owner.
fn copies_wanted(outgoing: &Outgoing<'_>) -> usize {
    (outgoing.pool.shared.config.replication.as_ref())
        .filter(|wanted| wanted.methods.contains(&outgoing.request.head.method))
        .map_or(0, |wanted| wanted.copies - 1)
}

/// Starts each copy, or counts it as dropped.
#[cold]
fn send_copies(outgoing: &Outgoing<'_>, owner: usize) {
    let (worker, pool) = (&outgoing.request.client.worker, outgoing.pool);
    let head = OwnedHead::of(&ForwardedHead::new(outgoing, &[]));
    let body = outgoing.request.upload.borrow().copy();
    let size = OVERHEAD + head.size() + body.as_ref().map_or(0, |(data, _)| data.len());
    let count = copies_wanted(outgoing);
    let indices = pool
        .balancer()
        .replicas(&outgoing.affinity, owner, count, Instant::now());
    for (number, index) in (1_usize..).zip(indices) {
        let upstream = pool.upstream(index);
        // A copy never waits in the queue, where it would hold up requests that have a client.
        let permit = (pool.shared.config.max_requests).map(|max| upstream.loads[0].try_admit(max));
        let fits = !matches!(permit, Some(None))
            && worker.copy_bytes.get() + size <= MAX_BYTES
            && upstream.copies.get() < MAX_TO_ONE_UPSTREAM;
        let Some((data, trailers)) = body.clone().filter(|_| fits) else {
            count_outcome(upstream, CopyOutcome::Dropped);
            continue;
        };
        worker.copy_bytes.update(|held| held + size);
        upstream.copies.update(|count| count + 1);
        let mut replica = Replica {
            worker: worker.clone(),
            in_flight: InFlight::new(upstream.clone(), false),
            _permit: permit.flatten(),
            connections: connections(outgoing, upstream),
            head: head.clone(),
            upload: Upload::whole(data, trailers),
            settings: outgoing.settings,
            size,
        };
        replica.head.headers.insert(REPLICA, number.into());
        worker.spawn(replica.run());
    }
}

fn connections(outgoing: &Outgoing<'_>, upstream: &LocalUpstream) -> Rc<ConnectionPool> {
    let shared = named_connections(outgoing, upstream).unwrap_or(upstream.connections.clone());
    match outgoing.request.head.logs_in {
        true => Rc::new(ConnectionPool::new(shared.target.clone())),
        false => shared,
    }
}

fn count_outcome(upstream: &LocalUpstream, outcome: CopyOutcome) {
    upstream.pool_counters().copies[outcome as usize].increment();
}

impl Replica {
    async fn run(mut self) {
        let Settings {
            connect_timeout,
            response_timeout,
            ..
        } = self.settings;
        let limit = connect_timeout.saturating_add(response_timeout);
        let outcome = match tokio::time::timeout(limit, self.deliver()).await {
            Ok(Some(true)) => CopyOutcome::Delivered,
            _ => CopyOutcome::Failed,
        };
        count_outcome(&self.in_flight.upstream, outcome);
    }

    /// Whether the upstream took the copy without a server error.
    async fn deliver(&mut self) -> Option<bool> {
        let is_idempotent = self.head.method.is_idempotent();
        let mut idle = (self.connections).checkout(is_idempotent, &self.upload, Instant::now());
        loop {
            let may_resend = idle.is_some();
            match self.send(idle.take()).await {
                Ok((mut exchange, is_accepted)) => {
                    exchange.drain(&mut self.upload).await.ok()?;
                    self.connections.recycle(exchange, Instant::now());
                    return Some(is_accepted);
                }
                Err(failure)
                    if may_resend
                        && failure.stale
                        && failure.allows_resend(is_idempotent)
                        && self.upload.rewind() => {}
                Err(_) => return None,
            }
        }
    }

    async fn send(&mut self, idle: Option<Connection>) -> Result<(Exchange, bool), Failure> {
        let (pool, upload, settings) = (&self.connections, &mut self.upload, &self.settings);
        let connection = match idle {
            Some(connection) => connection,
            None => pool.connect(upload.length(), settings).await?,
        };
        let mut exchange = pool.start(connection, &self.head, upload, settings)?;
        let mut headers = HeaderMap::new();
        let head = poll_fn(|cx| exchange.poll_head(cx, upload, &mut headers)).await?;
        Ok((exchange, !head.status.is_server_error()))
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.worker.copy_bytes.update(|held| held - self.size);
        self.in_flight.upstream.copies.update(|count| count - 1);
    }
}
