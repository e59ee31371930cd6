//! The requests' side of the store. All talk with it is on its own thread, behind a bounded queue.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use tokio::sync::{mpsc, oneshot, watch};

use super::instances::{Elsewhere, Others, Pools};
use crate::config;
use crate::sessions::digest::Digest;
use crate::sessions::entries::Entries;
use crate::sessions::entry::Claim;
use crate::sessions::names::NameId;
use crate::sessions::status::StoreStatus;

const QUEUE: usize = 8192;
/// After this many late answers in a row, requests stop waiting, until one comes in time.
const LATE_LIMIT: u32 = 3;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub enum Operation {
    /// Stores the claim unless there is one, and puts the winner in memory.
    Propose(Claim),
    /// Stores the claim that is in memory, or takes the store's if that ranks as high.
    Merge,
    /// Likewise, but a claim to this upstream wins whatever the store has.
    Impose(NameId),
    Remove,
    Peek,
}

pub struct Request {
    pub entries: Arc<Entries>,
    pub digest: Digest,
    pub operation: Operation,
    pub sent: Instant,
    /// Only `Peek` gives a claim.
    pub reply: oneshot::Sender<Option<Claim>>,
}

/// Dropping it ends the store's thread.
pub struct Client {
    requests: mpsc::Sender<Request>,
    /// `None` until the first snapshot.
    pools: watch::Sender<Option<Pools>>,
    closing: watch::Sender<bool>,
    health: Arc<Health>,
}

/// The store thread's ends of a [`Client`].
pub struct Inbox {
    pub requests: mpsc::Receiver<Request>,
    pub pools: watch::Receiver<Option<Pools>>,
    pub closing: watch::Receiver<bool>,
    pub health: Arc<Health>,
}

/// What requests and the store's thread tell each other.
pub struct Health {
    pub settings: config::Redis,
    /// Why there is no connection, if there is none.
    pub error: ArcSwapOption<String>,
    pub others: ArcSwapOption<Others>,
    /// Memory has claims that the store has not confirmed, and that no request is taking there.
    pub is_behind: AtomicBool,
    pub operations: AtomicU64,
    pub errors: AtomicU64,
    timeouts: AtomicU64,
    late: AtomicU32,
}

/// An answer that is worth waiting for.
pub struct Reply {
    answer: oneshot::Receiver<Option<Claim>>,
    deadline: Instant,
    /// Of the store, if that is who was asked.
    health: Option<Arc<Health>>,
}

impl Client {
    pub fn new(settings: &config::Redis) -> (Self, Inbox) {
        let health = Arc::new(Health {
            settings: settings.clone(),
            error: ArcSwapOption::from_pointee("not connected yet".to_owned()),
            others: None.into(),
            is_behind: false.into(),
            operations: 0.into(),
            errors: 0.into(),
            timeouts: 0.into(),
            late: 0.into(),
        });
        let (requests, pools) = (mpsc::channel(QUEUE), watch::channel(None));
        let closing = watch::channel(false);
        let inbox = Inbox {
            requests: requests.1,
            pools: pools.1,
            closing: closing.1,
            health: health.clone(),
        };
        let client = Self {
            requests: requests.0,
            pools: pools.0,
            closing: closing.0,
            health,
        };
        (client, inbox)
    }

    pub fn settings(&self) -> &config::Redis {
        &self.health.settings
    }

    /// `None` if there is no point in waiting. A slow store still gets the request.
    pub fn send(
        &self,
        entries: &Arc<Entries>,
        digest: Digest,
        operation: Operation,
    ) -> Option<Reply> {
        let (request, reply) = Request::new(entries, digest, operation, self.settings().timeout);
        if !self.health.is_connected() || self.requests.try_send(request).is_err() {
            self.note_unsaved();
            return None;
        }
        (!self.health.is_slow()).then(|| Reply {
            health: Some(self.health.clone()),
            ..reply
        })
    }

    /// Has the store's thread write back the claims that it has not confirmed.
    pub fn note_unsaved(&self) {
        self.health.is_behind.store(true, Relaxed);
    }

    pub async fn peek(&self, entries: &Arc<Entries>, digest: Digest) -> Option<Claim> {
        self.send(entries, digest, Operation::Peek)?.wait().await
    }

    pub fn publish(&self, pools: Pools) {
        self.pools.send_replace(Some(pools));
    }

    /// Whether another instance had this upstream when we last heard.
    pub fn is_listed(&self, pool: &str, upstream: &str) -> bool {
        let others = self.health.others.load();
        others
            .as_ref()
            .is_some_and(|others| others.is_listed(pool, upstream))
    }

    pub fn elsewhere(&self, pool: &str, upstream: &str) -> Option<Elsewhere> {
        let others = self.health.others.load_full()?;
        (self.health.is_connected() && others.is_current(Instant::now()))
            .then(|| others.elsewhere(pool, upstream))
    }

    pub fn status(&self) -> StoreStatus {
        let health = &self.health;
        let slowness = || {
            health
                .is_slow()
                .then(|| "it answers later than `timeout`".into())
        };
        let error = health.error.load().as_deref().cloned().or_else(slowness);
        StoreStatus {
            kind: "redis",
            up: error.is_none(),
            error,
            operations: health.operations.load(Relaxed),
            errors: health.errors.load(Relaxed),
            timeouts: health.timeouts.load(Relaxed),
            instances: 1 + health
                .others
                .load()
                .as_ref()
                .map_or(0, |others| others.running),
            last_saved: None,
        }
    }

    /// Waits, briefly, for the store's thread to write what is left.
    pub async fn close(&self) {
        self.closing.send_replace(true);
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, self.closing.closed()).await;
    }
}

impl Health {
    pub fn is_connected(&self) -> bool {
        self.error.load().is_none()
    }

    pub fn is_slow(&self) -> bool {
        self.late.load(Relaxed) >= LATE_LIMIT
    }

    pub fn note_timely(&self) {
        self.late.store(0, Relaxed);
    }

    pub fn note_late(&self) {
        let _ = self
            .late
            .fetch_update(Relaxed, Relaxed, |late| late.checked_add(1));
    }
}

impl Request {
    /// With the wait for its answer, which ends after `timeout`.
    pub fn new(
        entries: &Arc<Entries>,
        digest: Digest,
        operation: Operation,
        timeout: Duration,
    ) -> (Self, Reply) {
        let ((reply, answer), sent) = (oneshot::channel(), Instant::now());
        let request = Self {
            entries: entries.clone(),
            digest,
            operation,
            sent,
            reply,
        };
        let reply = Reply {
            answer,
            deadline: sent + timeout,
            health: None,
        };
        (request, reply)
    }
}

impl Reply {
    pub async fn wait(self) -> Option<Claim> {
        let answer = tokio::time::timeout_at(self.deadline.into(), self.answer).await;
        if let (Err(_), Some(health)) = (&answer, self.health) {
            health.timeouts.fetch_add(1, Relaxed);
            health.note_late();
        }
        answer.ok()?.ok()?
    }
}
