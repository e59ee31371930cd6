//! The control task: start-up, then one change at a time.

use std::cell::Cell;
use std::iter;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwap;
use tokio::signal::unix::Signal;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, sleep_until};
use tracing::{error, info};

use super::handle::{Phase, ReloadReply};
use super::monitor::Services;
use super::pace::Pace;
use super::publish::{BuildError, Publisher, build};
use super::roster::Roster;
use super::task::Task;
use super::watch::{Fingerprint, follow};
use super::{Cause, Companion, Handle, ReloadError, Reloads, Report, Source, signals};
use crate::config::Config;
use crate::routing::Snapshot;
use crate::server::{self, Bound, Server};
use crate::telemetry::stats::ServerStats;
use crate::telemetry::{AccessLog, Logging};

pub struct Writer<C> {
    pub handle: Handle,
    pub phase: watch::Sender<Phase>,
    pub source: Source,
    pub tried: Rc<Cell<Fingerprint>>,
    pub workers: usize,
    pub server: Server,
    pub companion: C,
    pub services: Rc<Services>,
    /// The one that the current snapshot was built from.
    pub roster: Roster,
    pub publisher: Publisher,
    pub requests: mpsc::Receiver<ReloadReply>,
    pace: Pace,
    watcher: Option<Task>,
}

/// How long a change waits for its new upstreams' first results, so that it usually swaps once.
const PATIENCE: Duration = Duration::from_millis(250);
const SETTLE_POLL: Duration = Duration::from_millis(5);

impl<C: Companion> Writer<C> {
    /// Binds every port and begins to probe. Clients wait in the backlog until [`Self::serve`].
    pub async fn start(
        source: Source,
        tried: Rc<Cell<Fingerprint>>,
        config: Arc<Config>,
        (logging, access): (Logging, AccessLog),
        companion: impl FnOnce(Handle) -> C,
    ) -> Result<(Self, Bound), ReloadError> {
        server::raise_descriptor_limit();
        access.apply(access.prepare(&config.log).map_err(ReloadError::refused)?);
        let workers = config.workers.unwrap_or_else(default_workers);
        let services = Services::new(&config.dns);
        let roster = Roster::new(config.clone(), services.clone(), workers);
        let snapshot = Arc::new(build(&roster, 0, None, workers).await?);

        let current = Arc::new(ArcSwap::new(snapshot.clone()));
        let stats = Arc::new(ServerStats::new(workers));
        let server = Server::start(workers, current.clone(), stats.clone(), access.clone())
            .map_err(|error| ReloadError::refused(format_args!("cannot start workers: {error}")))?;
        let bound = server
            .bind(&config.listeners)
            .map_err(ReloadError::refused)?;

        let report = watch::Sender::new(Arc::new(first_report(snapshot, &roster, &bound)));
        let phase = watch::Sender::new(Phase::Starting);
        let (reloads, requests) = mpsc::channel(64);
        let handle = Handle {
            snapshot: current.clone(),
            report: report.subscribe(),
            phase: phase.subscribe(),
            stats,
            access,
            logging,
            reloads,
        };
        let mut companion = companion(handle.clone());
        let prepared = companion.prepare(&config).map_err(ReloadError::Refused)?;
        for address in bound.addresses() {
            info!(%address, "listening");
        }
        companion.commit(prepared);
        let writer = Self {
            handle,
            phase,
            source,
            tried,
            workers,
            server,
            companion,
            services,
            roster,
            publisher: Publisher { current, report },
            requests,
            pace: Pace::new(Instant::now()),
            watcher: None,
        };
        Ok((writer, bound))
    }

    /// Returns only if the first snapshot cannot be built.
    pub async fn serve(&mut self, bound: Bound, mut hangups: Signal) -> ReloadError {
        if let Err(error) = self.open(bound).await {
            return error;
        }
        loop {
            let (changed, earliest) = (self.services.changed.clone(), self.pace.earliest());
            let findings = async {
                sleep_until(earliest.into()).await;
                changed.notified().await;
            };
            tokio::select! {
                _ = hangups.recv() => self.reload(None).await,
                request = self.requests.recv() => self.reload(request).await,
                () = findings => {
                    self.publish_health().await;
                    self.publish_discoveries().await;
                }
            }
        }
    }

    /// Ends the probes, and refuses the reloads that wait.
    pub fn finish(self) -> (Server, C) {
        (self.server, self.companion)
    }

    /// Waits for the first results of `next`'s new upstreams, publishing health meanwhile.
    pub async fn settle(&mut self, next: &mut Roster) {
        let began = Instant::now();
        // Whichever upstream answered first would get all the keys of a pool that has no other.
        let serving = self.handle.snapshot().generation > 0;
        let can_serve = next.pools.iter().map(|pool| serving && pool.can_serve());
        let can_serve: Vec<_> = can_serve.collect();
        loop {
            next.take_first_answers(&self.roster);
            let late = began.elapsed() >= PATIENCE;
            let mut pools = iter::zip(&next.pools, &can_serve);
            if pools.all(|(pool, &can_serve)| (late && can_serve) || pool.is_settled()) {
                return;
            }
            sleep(SETTLE_POLL).await;
            if serving && late && Instant::now() >= self.pace.earliest() {
                self.publish_health().await;
            }
        }
    }

    /// The snapshot that follows the current one.
    pub async fn build(&self, roster: &Roster) -> Result<Snapshot, BuildError> {
        let current = self.handle.snapshot();
        build(roster, current.generation + 1, Some(current), self.workers).await
    }

    /// Makes `next`, which the current snapshot was built from, the roster in use.
    pub fn adopt(&mut self, next: Roster) {
        self.roster = next;
        self.roster.activate();
        self.watcher = match &self.source {
            Source::File(path) if self.roster.config.watch => self.watcher.take().or_else(|| {
                let follow = follow(path.clone(), self.tried.clone(), self.handle.clone());
                Some(Task::spawn(follow))
            }),
            _ => None,
        };
    }

    async fn open(&mut self, bound: Bound) -> Result<(), ReloadError> {
        let mut first = self.roster.clone();
        self.settle(&mut first).await;
        self.publisher
            .swap(build(&first, 1, None, self.workers).await?);
        self.server.serve(bound);
        self.adopt(first);
        self.publisher.account(&self.roster, None).await;
        if *self.phase.borrow() == Phase::Starting {
            self.phase.send_replace(Phase::Ready);
            signals::notify_ready();
            info!(
                version = env!("CARGO_PKG_VERSION"),
                workers = self.workers,
                "ready"
            );
        }
        Ok(())
    }

    async fn publish_health(&mut self) {
        if let Err(error) = self.publish(self.roster.clone(), Cause::Health).await {
            error!(error = error.message, "cannot apply a change of health");
            self.services.changed.notify_one();
        }
    }

    async fn publish_discoveries(&mut self) {
        if !self.roster.is_stale() {
            return;
        }
        let mut next = self.roster.successor(self.roster.config.clone());
        self.settle(&mut next).await;
        while let Err(error) = self.publish(next.clone(), Cause::Dns).await {
            error!(error = error.message, "ignoring a DNS answer");
            let Some(index) = error.pool else { return };
            next.pools[index] = Rc::new(self.roster.pools[index].in_place_of(&next.pools[index]));
        }
    }

    async fn publish(&mut self, next: Roster, cause: Cause) -> Result<(), BuildError> {
        let current = self.handle.snapshot();
        if iter::zip(&next.pools, &current.pools).all(|(roster, pool)| roster.matches(pool)) {
            self.roster = next;
            return Ok(());
        }
        let began = Instant::now();
        let swapped = self
            .build(&next)
            .await
            .map(|snapshot| self.publisher.swap(snapshot));
        if swapped.is_ok() {
            self.adopt(next);
            self.publisher.account(&self.roster, Some(cause)).await;
        }
        self.pace.rebuilt(began, Instant::now());
        swapped
    }
}

impl From<BuildError> for ReloadError {
    fn from(error: BuildError) -> Self {
        Self::Refused(error.message)
    }
}

/// The CPUs that this process may use, which takes a cgroup's quota into account.
pub fn default_workers() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn first_report(snapshot: Arc<Snapshot>, roster: &Roster, bound: &Bound) -> Report {
    let now = SystemTime::now();
    let pools = iter::zip(&snapshot.pools, &roster.pools).map(|(pool, roster)| {
        Arc::new(super::PoolReport {
            shares: vec![0.0; pool.upstreams.len()],
            errors: roster.errors(),
            ..Default::default()
        })
    });
    Report {
        pools: pools.collect(),
        snapshot,
        listeners: bound.addresses(),
        changes: Default::default(),
        reloads: Reloads {
            succeeded: 0,
            failed: 0,
            last_success: now,
            last_duration: Duration::ZERO,
            last_faults: Vec::new(),
        },
        started: now,
    }
}
