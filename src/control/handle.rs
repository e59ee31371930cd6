//! What the rest of the process may see of the control task, and ask of it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{mpsc, oneshot, watch};

use super::reload::{ReloadError, Summary};
use super::report::Report;
use super::upgrade::{UpgradeError, Upgraded};
use crate::certificates::{Certificate, Inventory};
use crate::routing::Snapshot;
use crate::sessions::Sessions;
use crate::telemetry::stats::ServerStats;
use crate::telemetry::{AccessLog, Logging};

/// A view of the running proxy. It edits nothing, but can ask for the file to be read again.
#[derive(Clone)]
pub struct Handle {
    pub(super) snapshot: Arc<ArcSwap<Snapshot>>,
    pub(super) report: watch::Receiver<Arc<Report>>,
    pub(super) phase: watch::Receiver<Phase>,
    pub(super) config_path: Option<Arc<Path>>,
    pub(super) sessions: Sessions,
    pub(super) certificates: Inventory,
    pub(super) stats: Arc<ServerStats>,
    pub(super) access: AccessLog,
    pub(super) logging: Logging,
    pub(super) reloads: mpsc::Sender<ReloadReply>,
    pub(super) upgrades: mpsc::Sender<(Duration, UpgradeReply)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Starting,
    Ready,
    Stopping,
}

pub(super) type ReloadReply = oneshot::Sender<Result<Summary, ReloadError>>;
pub(super) type UpgradeReply = oneshot::Sender<Result<Upgraded, UpgradeError>>;

impl Handle {
    /// What requests are routed by at this moment.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// The latest snapshot whose shares have been worked out, which takes a moment after a swap.
    pub fn report(&self) -> Arc<Report> {
        self.report.borrow().clone()
    }

    /// The file that reloads read, as an absolute path. `None` if the config comes from no file.
    pub fn config_path(&self) -> Option<&Path> {
        self.config_path.as_deref()
    }

    /// The session tables and their store.
    pub fn sessions(&self) -> &Sessions {
        &self.sessions
    }

    /// The certificates in use, and the names that ACME has yet to get one for.
    pub fn certificates(&self) -> Vec<Certificate> {
        self.certificates.list(&self.snapshot.load().config)
    }

    /// How many attempts to get a certificate have succeeded, and how many have failed.
    pub fn acme_attempts(&self) -> (u64, u64) {
        self.certificates.attempts()
    }

    pub fn server_stats(&self) -> &ServerStats {
        &self.stats
    }

    /// Lines lost from the access log, and from the error log.
    pub fn dropped_lines(&self) -> (u64, u64) {
        (self.access.dropped(), self.logging.dropped())
    }

    /// True from the first round of health checks until shutdown begins.
    pub fn is_ready(&self) -> bool {
        *self.phase.borrow() == Phase::Ready
    }

    /// Waits until start-up is over.
    pub async fn started(&self) {
        let mut phase = self.phase.clone();
        let _ = phase.wait_for(|&phase| phase != Phase::Starting).await;
    }

    /// Reloads as SIGHUP does, and waits for the outcome.
    pub async fn reload(&self) -> Result<Summary, ReloadError> {
        let (reply, outcome) = oneshot::channel();
        // A failed send drops `reply`, which the wait below reports.
        let _ = self.reloads.send(reply).await;
        outcome.await.unwrap_or(Err(ReloadError::stopping()))
    }

    /// Upgrades as SIGUSR2 does, and waits for the outcome.
    pub async fn upgrade(&self, timeout: Duration) -> Result<Upgraded, UpgradeError> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.upgrades.send((timeout, reply)).await;
        let is_gone = |_| {
            Err(UpgradeError::new(
                "the process is shutting down, or has been replaced",
            ))
        };
        outcome.await.unwrap_or_else(is_gone)
    }
}
