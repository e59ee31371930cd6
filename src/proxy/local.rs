//! A snapshot with one worker's own state beside it: open connections and retry budgets.

use std::cell::{Cell, OnceCell};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::retry_budget::RetryBudget;
use super::variants::{Variant, Variants};
use crate::config::Limits;
use crate::routing::{Balancer, Load, Pool, Snapshot};
use crate::sessions::PoolSessions;
use crate::telemetry::FieldReader;
use crate::telemetry::stats::{PoolCounters, PoolStats, UpstreamCounters, UpstreamStats};
use crate::upstream::{ConnectionPool, Pipe, Settings};

pub struct LocalSnapshot {
    pub snapshot: Arc<Snapshot>,
    pub log_fields: Vec<FieldReader>,
    worker: usize,
    /// Beside `snapshot.pools`, each made on first use.
    pools: Vec<OnceCell<Rc<LocalPool>>>,
}

/// One pool on one worker.
pub struct LocalPool {
    /// What all workers know of it.
    pub shared: Arc<Pool>,
    pub name: Rc<str>,
    pub settings: Settings,
    pub sessions: Option<Rc<PoolSessions>>,
    pub retry_budget: Rc<RetryBudget>,
    /// Where the rotation of keyless requests has got to.
    pub rotation: Cell<usize>,
    worker: usize,
    /// Beside `shared.upstreams`, each made on first use.
    upstreams: Vec<OnceCell<Rc<LocalUpstream>>>,
}

/// One upstream on one worker. A long response holds this alone, so it keeps no old ring alive.
pub struct LocalUpstream {
    pub connections: Rc<ConnectionPool>,
    variants: Variants,
    pub name: Rc<str>,
    /// The upstream's and the pool's.
    pub loads: [Arc<Load>; 2],
    pub retry_budget: Rc<RetryBudget>,
    /// Replicated copies in flight.
    pub copies: Cell<usize>,
    worker: usize,
    stats: Arc<UpstreamStats>,
    pool_stats: Arc<PoolStats>,
}

impl LocalSnapshot {
    /// Takes over from `old` the connections of the upstreams that have not changed.
    pub(super) fn new(snapshot: Arc<Snapshot>, worker: usize, old: Option<&Self>) -> Self {
        let new = Self {
            pools: vec![OnceCell::new(); snapshot.pools.len()],
            log_fields: FieldReader::all(&snapshot.config),
            snapshot,
            worker,
        };
        let (pools, limits) = (&new.snapshot.pools, &new.snapshot.config.limits);
        for old in old.into_iter().flat_map(Self::used_pools) {
            if let Ok(index) =
                pools.binary_search_by(|pool| pool.config.name.as_str().cmp(&old.name))
            {
                let is_same = Arc::ptr_eq(&pools[index], &old.shared)
                    && old.settings.max_header_size == limits.max_header_size;
                new.pools[index].get_or_init(|| match is_same {
                    true => old.clone(),
                    false => Rc::new(old.successor(&pools[index], limits)),
                });
            }
        }
        let kept: HashSet<_> = new.used_upstreams().map(Rc::as_ptr).collect();
        (old.into_iter().flat_map(Self::used_upstreams))
            .filter(|upstream| !kept.contains(&Rc::as_ptr(upstream)))
            .for_each(|upstream| upstream.each_pool(ConnectionPool::retire));
        new
    }

    pub(super) fn pool(&self, index: usize) -> &LocalPool {
        self.pools[index].get_or_init(|| {
            let (pool, limits) = (&self.snapshot.pools[index], &self.snapshot.config.limits);
            Rc::new(LocalPool::new(pool, limits, self.worker))
        })
    }

    /// Closes the upstream connections that have expired, and the unused pipes.
    pub fn sweep(&self, now: Instant) {
        for upstream in self.used_upstreams() {
            upstream.variants.forget_unused(now);
            upstream.each_pool(|pool| pool.sweep(now));
        }
        Pipe::close_idle();
    }

    /// Gives up the descriptors of idle upstream connections.
    pub fn close_idle(&self) {
        (self.used_upstreams()).for_each(|upstream| upstream.each_pool(ConnectionPool::close_idle));
        Pipe::close_idle();
    }

    fn used_pools(&self) -> impl Iterator<Item = &Rc<LocalPool>> {
        self.pools.iter().filter_map(OnceCell::get)
    }

    fn used_upstreams(&self) -> impl Iterator<Item = &Rc<LocalUpstream>> {
        self.used_pools().flat_map(|pool| pool.used_upstreams())
    }
}

impl LocalPool {
    pub fn upstream(&self, index: usize) -> &Rc<LocalUpstream> {
        self.upstreams[index].get_or_init(|| {
            let (pool, upstream) = (&self.shared, &self.shared.upstreams[index]);
            Rc::new(LocalUpstream {
                connections: Rc::new(ConnectionPool::new(upstream.target.clone())),
                variants: Variants::default(),
                name: upstream.member.name().into(),
                loads: [upstream.load.clone(), pool.load.clone()],
                retry_budget: self.retry_budget.clone(),
                copies: Cell::new(0),
                worker: self.worker,
                stats: upstream.stats.clone(),
                pool_stats: pool.stats.clone(),
            })
        })
    }

    pub fn balancer(&self) -> Balancer<'_> {
        Balancer(&self.shared)
    }

    pub fn counters(&self) -> &PoolCounters {
        self.shared.stats.of(self.worker)
    }

    fn new(pool: &Arc<Pool>, limits: &Limits, worker: usize) -> Self {
        Self {
            shared: pool.clone(),
            name: pool.config.name.as_str().into(),
            settings: Settings {
                connect_timeout: pool.config.connect_timeout,
                response_timeout: pool.config.response_timeout,
                stream_timeout: pool.config.stream_timeout,
                max_header_size: limits.max_header_size,
                title_case: pool.config.title_case_headers,
            },
            sessions: pool.sessions.clone().map(Rc::new),
            retry_budget: Rc::default(),
            rotation: Cell::new(0),
            worker,
            upstreams: vec![OnceCell::new(); pool.upstreams.len()],
        }
    }

    /// Carries the connections of unchanged upstreams over to `pool`.
    fn successor(&self, pool: &Arc<Pool>, limits: &Limits) -> Self {
        let mut new = Self::new(pool, limits, self.worker);
        if !Arc::ptr_eq(&pool.stats, &self.shared.stats) {
            return new;
        }
        (new.retry_budget, new.rotation) = (self.retry_budget.clone(), self.rotation.clone());
        let used: HashMap<_, _> = (self.used_upstreams())
            .map(|old| (Arc::as_ptr(&old.stats), old))
            .collect();
        for (upstream, slot) in pool.upstreams.iter().zip(&new.upstreams) {
            if let Some(&old) = used.get(&Arc::as_ptr(&upstream.stats))
                && Arc::ptr_eq(&old.connections.target, &upstream.target)
            {
                slot.get_or_init(|| old.clone());
            }
        }
        new
    }

    fn used_upstreams(&self) -> impl Iterator<Item = &Rc<LocalUpstream>> {
        self.upstreams.iter().filter_map(OnceCell::get)
    }
}

impl LocalUpstream {
    #[cold]
    pub fn variant(&self, variant: Variant, now: Instant) -> Rc<ConnectionPool> {
        self.variants.get(&self.connections.target, variant, now)
    }

    pub fn counters(&self) -> &UpstreamCounters {
        self.stats.of(self.worker)
    }

    pub fn pool_counters(&self) -> &PoolCounters {
        self.pool_stats.of(self.worker)
    }

    fn each_pool(&self, visit: impl Fn(&ConnectionPool)) {
        visit(&self.connections);
        self.variants.for_each(visit);
    }
}
