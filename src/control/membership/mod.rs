//! Who is in each pool: the file's upstreams and the discovered ones, each with what outlives
//! snapshots.
//!
//! A membership is never edited. Its successor shares the monitors and counters that it keeps, so
//! dropping the old one frees exactly what was removed, and dropping the new one undoes a reload.

mod entry;
mod former;
mod pool;
mod source;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::health::Context;
use super::report::Cause;
use crate::config::Config;
pub use former::FormerPool;
pub use pool::PoolMembership;

#[derive(Clone)]
pub struct Membership {
    pub config: Arc<Config>,
    /// Beside `config.pools`.
    pub pools: Vec<Rc<PoolMembership>>,
    pub context: Rc<Context>,
}

impl Membership {
    /// Starts every upstream's lookups and health checks.
    pub fn new(config: Arc<Config>, context: Rc<Context>) -> Self {
        let empty = Self {
            config: config.clone(),
            pools: Vec::new(),
            context,
        };
        empty.successor(config)
    }

    /// The membership for `config` and the latest answers of discovery.
    pub fn successor(&self, config: Arc<Config>) -> Self {
        let pools = config.pools.iter().map(|pool| match self.pool(&pool.name) {
            Some(old) if old.config == *pool && old.pending_change().is_none() => old.clone(),
            old => {
                let old = old.map(Rc::as_ref);
                Rc::new(PoolMembership::new(pool.clone(), old, None, &self.context))
            }
        });
        Self {
            pools: pools.collect(),
            config,
            context: self.context.clone(),
        }
    }

    /// Takes in each `discover` entry's first answer. `serving` is the membership in use, whose
    /// upstreams may turn up in it.
    pub fn take_first_answers(&mut self, serving: &Self) {
        for pool in (self.pools.iter_mut()).filter(|pool| pool.has_first_answer_waiting()) {
            let (config, old) = (pool.config.clone(), serving.pool(&pool.config.name));
            let next = PoolMembership::new(config, old.map(Rc::as_ref), Some(pool), &self.context);
            *pool = Rc::new(next);
        }
    }

    /// What a process that replaces this one needs to know.
    pub fn as_former(&self) -> Vec<FormerPool> {
        self.pools.iter().map(|pool| pool.as_former()).collect()
    }

    /// Lets those of the old process's upstreams linger that are not listed here.
    pub fn inherit(&mut self, former: &[FormerPool]) {
        for pool in &mut self.pools {
            if let Some(old) = former.iter().find(|old| old.name == pool.config.name) {
                *pool = Rc::new(pool.inheriting(old, &self.context));
            }
        }
    }

    /// A pool that the old process can serve and this one cannot.
    pub fn lost_pool<'a>(&self, former: &'a [FormerPool]) -> Option<&'a str> {
        let is_lost = |name| self.pool(name).is_some_and(|pool| !pool.can_serve());
        let lost = former
            .iter()
            .find(|old| old.can_serve && is_lost(&old.name));
        lost.map(|old| &*old.name)
    }

    /// Why some pool's members are out of date, if they are.
    pub fn pending_change(&self) -> Option<Cause> {
        self.pools.iter().find_map(|pool| pool.pending_change())
    }

    /// When the next lingering upstream's time is up.
    pub fn linger_deadline(&self) -> Option<Instant> {
        let deadlines = self.pools.iter().filter_map(|pool| pool.linger_deadline());
        deadlines.min()
    }

    /// Gives the monitors that were carried over their new settings.
    pub fn activate(&self) {
        self.pools.iter().for_each(|pool| pool.activate());
        self.context.discovery.prune();
    }

    fn pool(&self, name: &str) -> Option<&Rc<PoolMembership>> {
        let found = (self.pools).binary_search_by(|pool| pool.config.name.as_str().cmp(name));
        found.ok().map(|index| &self.pools[index])
    }
}
