//! Keeps the snapshot in step with the config, with health and with discovery.

use std::iter;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, sleep_until, timeout_at};
use tracing::error;

use super::build::{BuildError, build};
use super::health::Context;
use super::membership::{FormerPool, Membership};
use super::publish::Publisher;
use super::rate_limit::RateLimiter;
use super::reload::ReloadError;
use super::report::{Cause, Change};
use crate::config::Config;
use crate::routing::Snapshot;
use crate::sessions::{self, Sessions};

pub struct Updater {
    pub publisher: Publisher,
    pub sessions: Sessions,
    /// The one that the current snapshot was built from.
    membership: Membership,
    context: Rc<Context>,
    limiter: RateLimiter,
}

/// A snapshot that is ready to be swapped in. Dropping it abandons it.
pub struct Prepared {
    membership: Membership,
    snapshot: Snapshot,
    /// For start-up and reloads.
    sessions: Option<sessions::Prepared>,
}

/// How long a change waits for its new upstreams' first results, so that it usually swaps once.
const FIRST_CHECK_WAIT: Duration = Duration::from_millis(250);
const FIRST_CHECK_POLL: Duration = Duration::from_millis(5);

impl Updater {
    /// Begins discovery and health checks. The snapshot is of generation 0, and serves no request.
    pub async fn start(config: Arc<Config>, workers: usize) -> Result<Self, ReloadError> {
        let context = Context::new(&config, workers);
        let membership = Membership::new(config, context.clone());
        let sessions = Sessions::default();
        let snapshot = build(&membership, 0, None, &sessions).await?;
        Ok(Self {
            publisher: Publisher::new(snapshot, &membership),
            sessions,
            membership,
            context,
            limiter: RateLimiter::new(Instant::now()),
        })
    }

    pub fn config(&self) -> &Arc<Config> {
        &self.membership.config
    }

    pub fn former_pools(&self) -> Vec<FormerPool> {
        self.membership.as_former()
    }

    /// The first snapshot that serves, once the first round of health checks is over. `former` are
    /// the pools of the process that this one replaces.
    pub async fn prepare_first(&mut self, former: &[FormerPool]) -> Result<Prepared, ReloadError> {
        let sessions = self.sessions.prepare(self.config()).await;
        let sessions = Some(sessions.map_err(ReloadError::Refused)?);
        let mut membership = self.membership.clone();
        self.wait_for_first_checks(&mut membership).await;
        if let Some(pool) = membership.lost_pool(former) {
            return Err(ReloadError::refused(format_args!(
                "no upstream of pool `{pool}` passed the new process's first health check"
            )));
        }
        membership.inherit(former);
        self.wait_for_first_checks(&mut membership).await;
        Ok(Prepared {
            snapshot: build(&membership, 1, None, &self.sessions).await?,
            membership,
            sessions,
        })
    }

    /// The snapshot for a new config.
    pub async fn prepare(&mut self, config: Arc<Config>) -> Result<Prepared, ReloadError> {
        let sessions = self.sessions.prepare(&config).await;
        let sessions = Some(sessions.map_err(ReloadError::Refused)?);
        self.context.discovery.configure(&config);
        let mut next = self.membership.successor(config);
        self.wait_for_first_checks(&mut next).await;
        let prepared = self.build(next).await;
        if prepared.is_err() {
            self.context.discovery.configure(self.config());
        }
        Ok(Prepared {
            sessions,
            ..prepared?
        })
    }

    pub fn commit(&mut self, prepared: Prepared) {
        if let Some(sessions) = prepared.sessions {
            self.sessions.commit(sessions);
        }
        let pools = prepared.snapshot.pools.iter();
        (self.sessions).publish(pools.filter_map(|pool| pool.sessions.as_ref()));
        self.publisher.swap(prepared.snapshot);
        self.adopt(prepared.membership);
    }

    /// Follows a [`Self::commit`]. Start-up has no `cause`.
    pub async fn update_report(&self, cause: Option<Cause>) -> Vec<Arc<Change>> {
        self.publisher.update_report(&self.membership, cause).await
    }

    /// Waits until the snapshot may be out of date, and another rebuild is allowed.
    pub async fn changed(&self) {
        sleep_until(self.limiter.earliest().into()).await;
        let changed = self.context.changed.notified();
        match self.membership.linger_deadline() {
            Some(deadline) => drop(timeout_at(deadline.into(), changed).await),
            None => changed.await,
        }
    }

    /// Applies what health checks and discovery have found.
    pub async fn update(&mut self) {
        self.update_health().await;
        self.update_membership().await;
    }

    async fn update_health(&mut self) {
        if let Err(error) = self.publish(self.membership.clone(), Cause::Health).await {
            error!(error = error.message, "cannot apply a change of health");
            self.context.changed.notify_one();
        }
    }

    async fn update_membership(&mut self) {
        let Some(cause) = self.membership.pending_change() else {
            return;
        };
        let mut next = self.membership.successor(self.config().clone());
        self.wait_for_first_checks(&mut next).await;
        while let Err(error) = self.publish(next.clone(), cause).await {
            error!(error = error.message, "ignoring what discovery found");
            let Some(index) = error.pool else { return };
            let kept = self.membership.pools[index].in_place_of(&next.pools[index]);
            next.pools[index] = Rc::new(kept);
        }
    }

    /// Waits for the first results of `next`'s new upstreams, publishing health meanwhile.
    async fn wait_for_first_checks(&mut self, next: &mut Membership) {
        let began = Instant::now();
        // Whichever upstream answered first would get all the keys of a pool that has no other.
        let serving = self.publisher.current.load().generation > 0;
        let can_serve = next.pools.iter().map(|pool| serving && pool.can_serve());
        let can_serve: Vec<_> = can_serve.collect();
        loop {
            next.take_first_answers(&self.membership);
            let late = began.elapsed() >= FIRST_CHECK_WAIT;
            let mut pools = iter::zip(&next.pools, &can_serve);
            if pools.all(|(pool, &can_serve)| (late && can_serve) || pool.is_checked()) {
                return;
            }
            sleep(FIRST_CHECK_POLL).await;
            if serving && late && Instant::now() >= self.limiter.earliest() {
                self.update_health().await;
            }
        }
    }

    async fn publish(&mut self, next: Membership, cause: Cause) -> Result<(), BuildError> {
        let current = self.publisher.current.load_full();
        if iter::zip(&next.pools, &current.pools).all(|(next, pool)| next.matches(pool)) {
            self.membership = next;
            return Ok(());
        }
        let began = Instant::now();
        let outcome = self.build(next).await.map(|built| self.commit(built));
        if outcome.is_ok() {
            self.update_report(Some(cause)).await;
        }
        self.limiter.rebuilt(began, Instant::now());
        outcome
    }

    /// The snapshot that follows the current one.
    async fn build(&self, membership: Membership) -> Result<Prepared, BuildError> {
        let current = self.publisher.current.load_full();
        Ok(Prepared {
            snapshot: build(
                &membership,
                current.generation + 1,
                Some(current),
                &self.sessions,
            )
            .await?,
            membership,
            sessions: None,
        })
    }

    fn adopt(&mut self, next: Membership) {
        self.membership = next;
        self.membership.activate();
    }
}
