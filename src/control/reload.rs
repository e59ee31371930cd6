//! A reload: everything that can fail comes first, and then one swap.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use tracing::{error, info};

use super::handle::{Phase, ReloadReply};
use super::writer::{Writer, default_workers};
use super::{Cause, Companion, ReloadError, Summary, describe, signals};
use crate::config::Config;

/// How many of a file's faults the log spells out.
const FAULTS_LOGGED: usize = 20;

impl<C: Companion> Writer<C> {
    /// Answers `request`, and every other that came before the file is read.
    pub async fn reload(&mut self, request: Option<ReloadReply>) {
        let mut replies = Vec::from_iter(request);
        replies.extend(std::iter::from_fn(|| self.requests.try_recv().ok()));

        let began = Instant::now();
        self.notify(signals::notify_reloading);
        let outcome = self.try_reload().await;
        self.record(&outcome, began);
        self.notify(signals::notify_ready);
        for reply in replies {
            let _ = reply.send(outcome.clone());
        }
    }

    async fn try_reload(&mut self) -> Result<Summary, ReloadError> {
        if *self.phase.borrow() == Phase::Stopping {
            return Err(ReloadError::stopping());
        }
        let old = self.roster.config.clone();
        let outcome = match self.source.load(&self.tried).await {
            Ok(config) => self.apply(config).await,
            Err(error) => Err(error),
        };
        if outcome.is_err() {
            self.services.dns.configure(&old.dns);
            self.services.dns.prune();
            // Log rotation counts on SIGHUP, whatever state the file is in.
            if let Ok(access) = self.handle.access.prepare(&old.log) {
                self.handle.access.apply(access);
            }
        }
        outcome
    }

    async fn apply(&mut self, config: Arc<Config>) -> Result<Summary, ReloadError> {
        let workers = config.workers.unwrap_or_else(default_workers);
        if config.workers != self.roster.config.workers && workers != self.workers {
            return Err(ReloadError::refused(format_args!(
                "`workers` cannot change from {} to {workers} without a restart",
                self.workers
            )));
        }
        let bound = (self.server.bind(&config.listeners)).map_err(ReloadError::refused)?;
        let prepared = (self.companion.prepare(&config)).map_err(ReloadError::Refused)?;
        let access = (self.handle.access.prepare(&config.log)).map_err(ReloadError::refused)?;
        self.services.dns.configure(&config.dns);
        let mut next = self.roster.successor(config.clone());
        self.settle(&mut next).await;
        let snapshot = self.build(&next).await?;

        let generation = snapshot.generation;
        let mut changes = describe::config(&self.roster.config, &config);
        let (listeners, added) = (bound.addresses(), bound.added());
        self.handle.logging.apply(&config.log);
        self.handle.access.apply(access);
        self.publisher.swap(snapshot);
        self.server.serve(bound);
        for address in added {
            info!(%address, "listening");
        }
        self.companion.commit(prepared);
        self.adopt(next);

        self.publisher.amend(|report| report.listeners = listeners);
        let pools = self.publisher.account(&self.roster, Some(Cause::Reload));
        changes.extend(pools.await.iter().map(|change| {
            let percent = change.moved * 100.0;
            format!(
                "pool {}: {} ({percent:.1}% of keys moved)",
                change.pool, change.summary
            )
        }));
        Ok(Summary {
            generation,
            changes,
        })
    }

    fn record(&self, outcome: &Result<Summary, ReloadError>, began: Instant) {
        let faults = outcome
            .as_ref()
            .err()
            .map(ReloadError::lines)
            .unwrap_or_default();
        self.publisher.amend(|report| {
            let reloads = &mut report.reloads;
            reloads.last_duration = began.elapsed();
            reloads.last_faults.clone_from(&faults);
            if outcome.is_ok() {
                reloads.succeeded += 1;
                reloads.last_success = SystemTime::now();
            } else {
                reloads.failed += 1;
            }
        });
        match outcome {
            Ok(Summary {
                generation,
                changes,
            }) => match changes.len() {
                0 => info!(generation, "reloaded; nothing changed"),
                _ => info!(generation, changes = changes.join("; "), "reloaded"),
            },
            Err(_) => error!(
                faults = faults.len(),
                error = faults[..faults.len().min(FAULTS_LOGGED)].join("; "),
                "reload failed; the old config still serves"
            ),
        }
    }

    /// A notice after `STOPPING` would tell the service manager that we are back.
    fn notify(&self, notice: fn()) {
        if *self.phase.borrow() == Phase::Ready {
            notice();
        }
    }
}
