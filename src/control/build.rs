//! Builds a snapshot from a membership, on another thread.

use std::iter;
use std::sync::Arc;
use std::time::Instant;

use super::membership::{Membership, PoolMembership};
use super::reload::ReloadError;
use super::task::run_blocking;
use crate::routing::{Pool, Snapshot, Upstream};
use crate::sessions::Sessions;

#[derive(Debug)]
pub struct BuildError {
    /// The index of the pool that cannot be built, if one is the cause.
    pub pool: Option<usize>,
    pub message: String,
}

enum Plan {
    Keep(Arc<Pool>),
    Build(Vec<Upstream>, Option<Arc<Pool>>),
}

/// Pools that are as they were in `previous` are shared with it.
pub async fn build(
    membership: &Membership,
    generation: u64,
    previous: Option<Arc<Snapshot>>,
    sessions: &Sessions,
) -> Result<Snapshot, BuildError> {
    let plan = |members: &PoolMembership| {
        let old = (previous.as_ref()).and_then(|old| find_pool(old, &members.config.name));
        match old.map(|(_, pool)| pool.clone()) {
            Some(pool) if members.matches(&pool) => Plan::Keep(pool),
            old => Plan::Build(members.upstreams(), old),
        }
    };
    let plans: Vec<_> = membership.pools.iter().map(|pool| plan(pool)).collect();
    let (config, workers) = (membership.config.clone(), membership.context.workers);
    let sessions = sessions.clone();
    let built = run_blocking(move || {
        let pools = iter::zip(plans, &config.pools).enumerate();
        let pools = pools.map(|(index, (plan, config))| match plan {
            Plan::Keep(pool) => Ok(pool),
            Plan::Build(upstreams, old) => Pool::new(
                config.clone(),
                upstreams,
                old.as_deref(),
                workers,
                Instant::now(),
            )
            .map(|pool| Arc::new(pool.with_sessions(sessions.table(config))))
            .map_err(|error| BuildError {
                pool: Some(index),
                message: format!("pool `{}`: {error}", config.name),
            }),
        });
        let pools = pools.collect::<Result<_, _>>()?;
        Ok(Snapshot::new(
            generation,
            config,
            pools,
            previous.as_deref(),
        ))
    });
    built.await.unwrap_or_else(|| {
        Err(BuildError {
            pool: None,
            message: "internal error while building the pools".into(),
        })
    })
}

/// The pool of this name, with its index.
pub fn find_pool<'a>(snapshot: &'a Snapshot, name: &str) -> Option<(usize, &'a Arc<Pool>)> {
    let found = (snapshot.pools).binary_search_by(|pool| pool.config.name.as_str().cmp(name));
    found.ok().map(|index| (index, &snapshot.pools[index]))
}

impl From<BuildError> for ReloadError {
    fn from(error: BuildError) -> Self {
        Self::Refused(error.message)
    }
}
