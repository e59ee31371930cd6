//! The work that goes on beside requests for as long as one connection lasts.

use std::cell::Cell;
use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use redis::{ErrorKind, RedisError, RedisResult};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::feed::Feed;
use super::reports;
use super::store::Store;
use crate::config::Topology;
use crate::sessions::clock::{self, Millis};
use crate::sessions::digest::Digest;
use crate::sessions::entries::Entries;
use crate::sessions::shared::instances::{Pools, Report};
use crate::sessions::shared::record::Change;

const FOLLOW: Duration = Duration::from_millis(200);
const REPORT: Duration = Duration::from_millis(500);
const WRITE_BACK: Duration = Duration::from_millis(100);
const WATCH: Duration = Duration::from_secs(1);
/// Keys that are spread over a cluster, so that a shard which is emptied loses one.
const CANARIES: usize = 32;

pub struct Upkeep<'a> {
    store: &'a Store,
    pools: watch::Receiver<Option<Pools>>,
    /// Memory and the store may differ anywhere.
    is_in_doubt: Cell<bool>,
}

impl<'a> Upkeep<'a> {
    pub fn new(store: &'a Store, pools: watch::Receiver<Option<Pools>>) -> Self {
        Self {
            store,
            pools,
            // What came before this connection is unknown: a restart, a failover, missed changes.
            is_in_doubt: true.into(),
        }
    }

    /// Calls `on_ready` once the store has shown that it takes our commands.
    pub async fn run(&self, on_ready: impl FnOnce()) -> RedisResult<Infallible> {
        let feed = Feed::open(&self.store.connection, self.prefix()).await?;
        let is_first = self.exchange_reports(true, Instant::now()).await?;
        on_ready();
        tokio::select! {
            ended = self.follow(feed) => ended,
            ended = self.report(is_first) => ended,
            ended = self.watch_topology() => ended,
            never = self.write_back() => match never {},
        }
    }

    /// Leaves the store with all that this instance knows.
    pub async fn finish(&self) -> RedisResult<()> {
        self.exchange_reports(false, Instant::now()).await?;
        let feed = Feed::open(&self.store.connection, self.prefix()).await?;
        // Claims come first, since time may run out before the last uses have been passed on.
        for is_renewing in [false, true] {
            for entries in self.tables() {
                let unused_for = if is_renewing { entries.idle() / 4 } else { 0 };
                self.store
                    .merge_all(&entries, &select(&entries, unused_for).await)
                    .await?;
            }
            feed.write(&self.store.outbox).await?;
        }
        Ok(())
    }

    /// Tells the others of our changes and takes in theirs. It also times the store.
    async fn follow(&self, mut feed: Feed<'_>) -> RedisResult<Infallible> {
        let (health, mut was_slow) = (&self.store.health, false);
        loop {
            feed.write(&self.store.outbox).await?;
            let mut read = std::pin::pin!(feed.read());
            let changes = match timeout(health.settings.timeout, &mut read).await {
                Ok(changes) => changes.inspect(|_| health.note_timely())?,
                Err(_) => {
                    health.note_late();
                    read.await?
                }
            };
            match (std::mem::replace(&mut was_slow, health.is_slow()), was_slow) {
                (false, true) => warn!(
                    "the session store answers later than `timeout`, so requests no longer wait for it"
                ),
                (true, false) => info!("the session store answers in time again"),
                _ => {}
            }
            if changes.is_empty() {
                sleep(FOLLOW).await;
            }
            self.apply(&changes).await;
        }
    }

    async fn apply(&self, changes: &[Change]) {
        if changes.contains(&Change::Everything) {
            self.is_in_doubt.set(true);
        }
        for entries in self.tables() {
            let mut moved = Vec::new();
            for change in changes {
                match change {
                    Change::Moved(digest, pool) if *pool == entries.pool => moved.push(*digest),
                    Change::Removed(digest, pool) if *pool == entries.pool => {
                        entries.remove(*digest);
                    }
                    _ => {}
                }
            }
            if self.store.merge_all(&entries, &moved).await.is_err() {
                self.is_in_doubt.set(true);
            }
        }
    }

    async fn report(&self, mut is_first: bool) -> RedisResult<Infallible> {
        let (mut pools, mut trusted_from) = (self.pools.clone(), Instant::now());
        loop {
            if is_first {
                trusted_from = Instant::now() + 2 * REPORT;
            }
            // A new upstream is reported at once, ahead of the sessions that it will get.
            if let Ok(Err(_)) = timeout(REPORT, pools.changed()).await {
                sleep(REPORT).await;
            }
            is_first = self.exchange_reports(true, trusted_from).await?;
        }
    }

    /// Returns whether the store had no report of ours. If it was emptied, the others' reports are
    /// missing too for a moment, which must not pass for their having stopped.
    async fn exchange_reports(&self, is_running: bool, trusted_from: Instant) -> RedisResult<bool> {
        let report = Report::new(
            self.pools.borrow().as_ref().unwrap_or(&Vec::new()),
            is_running,
        );
        let Store {
            connection, health, ..
        } = self.store;
        let exchange = reports::exchange(connection, self.prefix(), &report).await?;
        if health.others.load().is_none() || (!exchange.is_first && Instant::now() >= trusted_from)
        {
            health.others.store(Some(Arc::new(exchange.others)));
        }
        Ok(exchange.is_first)
    }

    /// Writes what the store lacks, and renews the sessions that were used, a batch at a time.
    async fn write_back(&self) -> Infallible {
        let _ = self.pools.clone().wait_for(Option::is_some).await;
        let mut renewed = HashMap::new();
        loop {
            let is_in_doubt = self.is_in_doubt.take();
            let is_behind = self.store.health.is_behind.swap(false, Relaxed);
            let (tables, mut rest) = (self.tables(), WRITE_BACK);
            renewed.retain(|pool, _| tables.iter().any(|entries| entries.pool == *pool));
            for entries in &tables {
                let now = clock::now();
                let renewed = renewed.entry(entries.pool.clone()).or_insert(now);
                let unused_for = match now - *renewed {
                    _ if is_in_doubt => Millis::MAX,
                    since if since >= entries.idle() / 8 => since + 1,
                    _ if is_behind => 0,
                    _ => continue,
                };
                let began = Instant::now();
                let digests = select(entries, unused_for).await;
                rest += began.elapsed() * 4;
                if self.store.merge_all(entries, &digests).await.is_err() {
                    self.is_in_doubt.set(is_in_doubt || self.is_in_doubt.get());
                    rest += WATCH;
                } else if unused_for > 0 {
                    *renewed = now;
                }
            }
            sleep(rest).await;
        }
    }

    /// Notices what the connection itself does not show.
    async fn watch_topology(&self) -> RedisResult<Infallible> {
        let Store {
            connection, health, ..
        } = self.store;
        let mut canaries = vec![None; CANARIES];
        loop {
            match health.settings.topology {
                Topology::Single => std::future::pending().await,
                Topology::Sentinel { .. } if connection.is_superseded(&health.settings).await => {
                    return Err(RedisError::from((
                        ErrorKind::Io,
                        "the sentinels name another primary",
                    )));
                }
                Topology::Sentinel { .. } => {}
                Topology::Cluster => self.check_canaries(&mut canaries).await,
            }
            sleep(WATCH).await;
        }
    }

    async fn check_canaries(&self, canaries: &mut [Option<u64>]) {
        for (number, known) in canaries.iter_mut().enumerate() {
            let (key, fresh) = (
                format!("{}:canary-{number}", self.prefix()),
                fastrand::u64(..),
            );
            let mut pipeline = redis::pipe();
            pipeline.cmd("SET").arg((key, fresh, "NX", "GET"));
            if let Ok([held]) = self
                .store
                .connection
                .query::<[Option<u64>; 1]>(&pipeline)
                .await
                && known
                    .replace(held.unwrap_or(fresh))
                    .is_some_and(|known| Some(known) != held)
            {
                self.is_in_doubt.set(true);
            }
        }
    }

    fn tables(&self) -> Vec<Arc<Entries>> {
        let pools = self.pools.borrow();
        pools
            .iter()
            .flatten()
            .map(|(entries, _)| entries.clone())
            .collect()
    }

    fn prefix(&self) -> &str {
        &self.store.health.settings.prefix
    }
}

/// The sessions that the store has not confirmed, and after them those unused for less than this.
async fn select(entries: &Arc<Entries>, unused_for: Millis) -> Vec<Digest> {
    let (entries, now) = (entries.clone(), clock::now());
    let scan = move || {
        let (mut unsaved, mut used) = (Vec::new(), Vec::new());
        entries.for_each(now, |digest, state, usage| {
            if !state.is_saved() {
                unsaved.push(digest);
            } else if usage.idle(now) < unused_for {
                used.push(digest);
            }
        });
        used.splice(..0, unsaved);
        used
    };
    tokio::task::spawn_blocking(scan).await.unwrap_or_default()
}
