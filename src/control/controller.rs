//! The control task: start-up, then one change at a time.

use std::iter;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};
use tracing::{error, info};

use super::handle::{Handle, Phase, ReloadReply, UpgradeReply};
use super::reload::{ReloadError, Reloadable, Summary};
use super::report::Cause;
use super::signals::ChangeSignals;
use super::source::{Loaded, Source};
use super::task::Task;
use super::updater::Updater;
use super::upgrade::{self, Predecessor, Successor, UpgradeError};
use super::watch::follow;
use super::{describe, systemd};
use crate::certificates::{Inventory, Renewer};
use crate::config::Config;
use crate::server::{self, Bound, Inherited, Server};
use crate::telemetry::stats::ServerStats;
use crate::telemetry::{AccessLog, Logging};
use crate::traces;

pub struct Controller<A> {
    pub handle: Handle,
    pub phase: watch::Sender<Phase>,
    source: Source,
    loaded: Loaded,
    workers: usize,
    server: Server,
    admin: A,
    updater: Updater,
    renewer: Renewer,
    reload_requests: mpsc::Receiver<ReloadReply>,
    upgrade_requests: mpsc::Receiver<(Duration, UpgradeReply)>,
    file_watcher: Option<Task>,
}

/// Ports that are bound, and not yet accepted from.
pub struct Unopened<A: Reloadable> {
    listeners: Bound,
    /// In an upgrade, the old process answers there until this one is ready.
    admin: Option<A::Prepared>,
}

impl<A: Reloadable> Controller<A> {
    /// Binds every port and begins the health checks. Clients wait in the backlog until
    /// [`Self::serve`].
    pub async fn start(
        source: Source,
        loaded: Loaded,
        config: Arc<Config>,
        (logging, access): (Logging, AccessLog),
        admin: impl FnOnce(Handle) -> A,
        inherited: Option<Inherited>,
    ) -> Result<(Self, Unopened<A>), ReloadError> {
        let (is_upgrade, inherited) = (inherited.is_some(), inherited.unwrap_or_default());
        server::raise_descriptor_limit();
        access.apply(access.prepare(&config.log).map_err(ReloadError::refused)?);
        traces::apply(traces::prepare(config.tracing.as_ref()).map_err(ReloadError::refused)?);
        let workers = config.workers.unwrap_or_else(default_workers);
        let updater = Updater::start(config.clone(), workers).await?;

        let current = updater.publisher.current.clone();
        let stats = Arc::new(ServerStats::new(workers));
        let server = Server::start(workers, current.clone(), stats.clone(), access.clone())
            .map_err(|error| ReloadError::refused(format_args!("cannot start workers: {error}")))?;
        let bound = server
            .bind(&config.listeners, &inherited)
            .map_err(ReloadError::refused)?;
        (updater.publisher).amend(|report| report.listeners = bound.addresses());

        let phase = watch::Sender::new(Phase::Starting);
        let (reloads, reload_requests) = mpsc::channel(64);
        let (upgrades, upgrade_requests) = mpsc::channel(64);
        let handle = Handle {
            snapshot: current,
            report: updater.publisher.report.subscribe(),
            phase: phase.subscribe(),
            config_path: source.absolute_path().map(Into::into),
            sessions: updater.sessions.clone(),
            certificates: Inventory::default(),
            stats,
            access,
            logging,
            reloads,
            upgrades,
        };
        let mut admin = admin(handle.clone());
        let mut prepared =
            Some((admin.prepare(&config, &inherited)).map_err(ReloadError::Refused)?);
        inherited.close_the_rest();
        for address in bound.addresses() {
            info!(%address, "listening");
        }
        if let Some(prepared) = prepared.take_if(|_| !is_upgrade) {
            admin.commit(prepared);
        }
        let controller = Self {
            renewer: Renewer::new(handle.certificates.clone()),
            handle,
            phase,
            source,
            loaded,
            workers,
            server,
            admin,
            updater,
            reload_requests,
            upgrade_requests,
            file_watcher: None,
        };
        Ok((
            controller,
            Unopened {
                listeners: bound,
                admin: prepared,
            },
        ))
    }

    /// Returns once a new process has taken over. It fails only in starting.
    pub async fn serve(
        &mut self,
        ports: Unopened<A>,
        predecessor: Option<&mut Predecessor>,
        mut signals: ChangeSignals,
    ) -> Result<Successor, ReloadError> {
        self.open(ports, predecessor).await?;
        loop {
            let request = tokio::select! {
                _ = signals.upgrade.recv() => None,
                request = self.upgrade_requests.recv() => request,
                _ = signals.reload.recv() => {
                    self.reload(None).await;
                    continue;
                }
                request = self.reload_requests.recv() => {
                    self.reload(request).await;
                    continue;
                }
                () = self.updater.changed() => {
                    self.updater.update().await;
                    continue;
                }
            };
            if let Some(successor) = self.upgrade(request).await {
                return Ok(successor);
            }
        }
    }

    /// Ends the health checks, and refuses the reloads that wait.
    pub fn finish(self) -> (Server, A) {
        (self.server, self.admin)
    }

    async fn open(
        &mut self,
        ports: Unopened<A>,
        mut predecessor: Option<&mut Predecessor>,
    ) -> Result<(), ReloadError> {
        let certificates = self.renewer.prepare(self.updater.config()).await;
        let certificates = certificates.map_err(ReloadError::Refused)?;
        let former = predecessor
            .as_mut()
            .map(|old| std::mem::take(&mut old.pools));
        let first = (self.updater.prepare_first(&former.unwrap_or_default())).await?;
        self.updater.commit(first);
        if let Some(old) = &mut predecessor {
            old.take_over(&self.updater.sessions).await?;
        }
        self.renewer.commit(certificates);
        self.server.serve(ports.listeners);
        self.watch_file();
        self.updater.update_report(None).await;
        if *self.phase.borrow() == Phase::Starting {
            self.phase.send_replace(Phase::Ready);
            if predecessor.is_none() {
                systemd::notify_ready();
            }
            info!(
                version = env!("CARGO_PKG_VERSION"),
                workers = self.workers,
                "ready"
            );
        }
        if let Some(admin) = ports.admin {
            self.admin.commit(admin);
        }
        if let Some(old) = predecessor {
            old.report_serving().await;
        }
        Ok(())
    }

    async fn upgrade(&mut self, request: Option<(Duration, UpgradeReply)>) -> Option<Successor> {
        let (timeout, reply) = request.unzip();
        info!("upgrading");
        let outcome = (self.try_upgrade(timeout.unwrap_or(upgrade::DEFAULT_TIMEOUT))).await;
        let outcome = match outcome {
            Ok(successor) => {
                let new = &successor.upgraded;
                systemd::notify_successor(new.pid);
                info!(
                    pid = new.pid,
                    version = new.version,
                    "upgraded; finishing the open connections"
                );
                (Ok(new.clone()), Some(successor))
            }
            Err(error) => {
                error!(
                    error = error.0.join("; "),
                    "upgrade failed; the old process still serves"
                );
                (Err(error), None)
            }
        };
        if let Some(reply) = reply {
            let _ = reply.send(outcome.0);
        }
        outcome.1
    }

    /// Health goes on being published meanwhile. Reloads wait, so the sockets stay as they are.
    async fn try_upgrade(&mut self, timeout: Duration) -> Result<Successor, UpgradeError> {
        if let Source::Generated(_) = self.source {
            return Err(UpgradeError::new(
                "the demo's upstreams would end with this process",
            ));
        }
        let sockets = self.server.sockets().and_then(|mut sockets| {
            sockets.extend(self.admin.socket()?);
            Ok(sockets)
        });
        let sockets = sockets
            .map_err(|error| UpgradeError::new(format_args!("cannot copy a socket: {error}")))?;
        let (pools, sessions) = (self.updater.former_pools(), self.handle.sessions());
        let mut start = std::pin::pin!(Successor::start(sockets, pools, sessions, timeout));
        let mut phase = self.phase.subscribe();
        loop {
            tokio::select! {
                biased;
                true = async { phase.wait_for(|&phase| phase == Phase::Stopping).await.is_ok() } => {
                    return Err(UpgradeError::new("the proxy is shutting down"));
                }
                outcome = &mut start => return outcome,
                () = self.updater.changed() => self.updater.update().await,
            }
        }
    }

    /// Answers `request`, and every other that came before the file is read.
    async fn reload(&mut self, request: Option<ReloadReply>) {
        let mut replies = Vec::from_iter(request);
        replies.extend(iter::from_fn(|| self.reload_requests.try_recv().ok()));

        let began = Instant::now();
        self.notify(systemd::notify_reloading);
        let outcome = self.try_reload().await;
        let errors = outcome.as_ref().err().map(ReloadError::lines);
        (self.updater.publisher).amend(|report| report.reloads.record(errors, began.elapsed()));
        match &outcome {
            Ok(summary) => summary.log(),
            Err(error) => error.log(),
        }
        self.notify(systemd::notify_ready);
        for reply in replies {
            let _ = reply.send(outcome.clone());
        }
    }

    async fn try_reload(&mut self) -> Result<Summary, ReloadError> {
        if *self.phase.borrow() == Phase::Stopping {
            return Err(ReloadError::stopping());
        }
        let outcome = match self.source.load(&self.loaded).await {
            Ok(config) => self.apply(config).await,
            Err(error) => Err(error),
        };
        // Log rotation counts on SIGHUP, whatever state the file is in.
        if outcome.is_err()
            && let Ok(access) = self.handle.access.prepare(&self.updater.config().log)
        {
            self.handle.access.apply(access);
        }
        outcome
    }

    /// Everything that can fail comes first, and then one swap.
    async fn apply(&mut self, config: Arc<Config>) -> Result<Summary, ReloadError> {
        let old = self.updater.config().clone();
        let workers = config.workers.unwrap_or_else(default_workers);
        if config.workers != old.workers && workers != self.workers {
            return Err(ReloadError::refused(format_args!(
                "`workers` cannot change from {} to {workers} without a restart",
                self.workers
            )));
        }
        let nothing = Inherited::default();
        let bound =
            (self.server.bind(&config.listeners, &nothing)).map_err(ReloadError::refused)?;
        let admin = self
            .admin
            .prepare(&config, &nothing)
            .map_err(ReloadError::Refused)?;
        let access = (self.handle.access.prepare(&config.log)).map_err(ReloadError::refused)?;
        let certificates = (self.renewer.prepare(&config).await).map_err(ReloadError::Refused)?;
        let tracer = traces::prepare(config.tracing.as_ref()).map_err(ReloadError::refused)?;
        let pools = self.updater.prepare(config.clone()).await?;

        let (listeners, added) = (bound.addresses(), bound.added());
        self.handle.logging.apply(&config.log);
        self.handle.access.apply(access);
        self.renewer.commit(certificates);
        traces::apply(tracer);
        self.updater.commit(pools);
        self.server.serve(bound);
        for address in added {
            info!(%address, "listening");
        }
        self.admin.commit(admin);
        self.watch_file();

        (self.updater.publisher).amend(|report| report.listeners = listeners);
        let pools = self.updater.update_report(Some(Cause::Reload)).await;
        let mut changes = describe::config(&old, &config);
        changes.extend(pools.iter().map(ToString::to_string));
        let file = self.handle.config_path().map(Into::into);
        Ok(Summary::new(&self.handle.report(), changes, file))
    }

    /// Starts or stops following the file, as the config in use says.
    fn watch_file(&mut self) {
        self.file_watcher = match &self.source {
            Source::File(_) if self.updater.config().watch => {
                self.file_watcher.take().or_else(|| {
                    let follow = follow(self.loaded.clone(), self.handle.clone());
                    Some(Task::spawn(follow))
                })
            }
            _ => None,
        };
    }

    /// A notice after `STOPPING` would tell the service manager that we are back.
    fn notify(&self, notice: fn()) {
        if *self.phase.borrow() == Phase::Ready {
            notice();
        }
    }
}

/// The CPUs that this process may use, which takes a cgroup's quota into account.
fn default_workers() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
