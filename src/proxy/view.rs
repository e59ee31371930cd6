//! A snapshot with one worker's own state beside it: open connections and retry budgets.

use std::cell::{Cell, OnceCell};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::retry::Budget;
use crate::config::Limits;
use crate::routing::{Load, Pool, Snapshot};
use crate::telemetry::stats::{PoolStats, UpstreamStats};
use crate::upstream::{Link, Pipe, Settings};

pub struct View {
    pub snapshot: Arc<Snapshot>,
    /// Beside `snapshot.pools`, each made on first use.
    lanes: Vec<OnceCell<Rc<Lane>>>,
}

/// One pool on one worker.
pub struct Lane {
    pub pool: Arc<Pool>,
    pub settings: Settings,
    pub budget: Rc<Budget>,
    /// Where the rotation of keyless requests has got to.
    pub turn: Cell<usize>,
    /// Beside `pool.upstreams`, each made on first use.
    backends: Vec<OnceCell<Rc<Backend>>>,
}

/// One upstream on one worker. A stream holds this alone, so it keeps no old ring alive.
pub struct Backend {
    pub link: Link,
    pub name: Box<str>,
    pub pool: Box<str>,
    pub stats: Arc<UpstreamStats>,
    pub pool_stats: Arc<PoolStats>,
    /// The upstream's and the pool's.
    pub loads: [Arc<Load>; 2],
    pub budget: Rc<Budget>,
    /// Replicated copies in flight.
    pub copies: Cell<usize>,
}

impl View {
    pub(super) fn new(snapshot: Arc<Snapshot>, old: Option<&Self>) -> Self {
        let view = Self {
            lanes: vec![OnceCell::new(); snapshot.pools.len()],
            snapshot,
        };
        let (pools, limits) = (&view.snapshot.pools, &view.snapshot.config.limits);
        for lane in old.into_iter().flat_map(Self::lanes) {
            if let Ok(index) =
                pools.binary_search_by(|pool| pool.config.name.cmp(&lane.pool.config.name))
            {
                let same = Arc::ptr_eq(&pools[index], &lane.pool)
                    && lane.settings.max_header_size == limits.max_header_size;
                view.lanes[index].get_or_init(|| {
                    if same {
                        lane.clone()
                    } else {
                        Rc::new(lane.successor(&pools[index], limits))
                    }
                });
            }
        }
        let kept: HashSet<_> = view.backends().map(Rc::as_ptr).collect();
        (old.into_iter().flat_map(Self::backends))
            .filter(|backend| !kept.contains(&Rc::as_ptr(backend)))
            .for_each(|backend| backend.link.retire());
        view
    }

    pub(super) fn lane(&self, pool: usize) -> &Rc<Lane> {
        self.lanes[pool].get_or_init(|| {
            Rc::new(Lane::new(
                &self.snapshot.pools[pool],
                &self.snapshot.config.limits,
            ))
        })
    }

    /// Closes the upstream connections that have expired, and the unused pipes.
    pub fn sweep(&self, now: Instant) {
        self.backends().for_each(|backend| backend.link.sweep(now));
        Pipe::close_idle();
    }

    /// Gives up the descriptors of idle upstream connections.
    pub fn close_idle(&self) {
        self.backends()
            .for_each(|backend| backend.link.close_idle());
        Pipe::close_idle();
    }

    fn lanes(&self) -> impl Iterator<Item = &Rc<Lane>> {
        self.lanes.iter().filter_map(OnceCell::get)
    }

    fn backends(&self) -> impl Iterator<Item = &Rc<Backend>> {
        self.lanes()
            .flat_map(|lane| lane.backends.iter().filter_map(OnceCell::get))
    }
}

impl Lane {
    fn new(pool: &Arc<Pool>, limits: &Limits) -> Self {
        let settings = Settings {
            connect_timeout: pool.config.connect_timeout,
            response_timeout: pool.config.response_timeout,
            stream_timeout: pool.config.stream_timeout,
            max_header_size: limits.max_header_size,
            title_case: pool.config.title_case_headers,
        };
        let backends = vec![OnceCell::new(); pool.upstreams.len()];
        Self {
            pool: pool.clone(),
            settings,
            budget: Rc::default(),
            turn: Cell::new(0),
            backends,
        }
    }

    /// Carries the connections of unchanged upstreams over to `pool`.
    fn successor(&self, pool: &Arc<Pool>, limits: &Limits) -> Self {
        let mut lane = Self::new(pool, limits);
        if !Arc::ptr_eq(&pool.stats, &self.pool.stats) {
            return lane;
        }
        (lane.budget, lane.turn) = (self.budget.clone(), self.turn.clone());
        let used = self.backends.iter().filter_map(OnceCell::get);
        let used: HashMap<_, _> = used
            .map(|backend| (Arc::as_ptr(&backend.stats), backend))
            .collect();
        for (upstream, slot) in pool.upstreams.iter().zip(&lane.backends) {
            let kept = used.get(&Arc::as_ptr(&upstream.stats));
            if let Some(&backend) =
                kept.filter(|backend| Arc::ptr_eq(&backend.link.target, &upstream.target))
            {
                slot.get_or_init(|| backend.clone());
            }
        }
        lane
    }

    pub(super) fn backend(&self, index: usize) -> &Rc<Backend> {
        self.backends[index].get_or_init(|| {
            let (pool, upstream) = (&self.pool, &self.pool.upstreams[index]);
            Rc::new(Backend {
                link: Link::new(upstream.target.clone()),
                name: upstream.member.name().into(),
                pool: pool.config.name.as_str().into(),
                stats: upstream.stats.clone(),
                pool_stats: pool.stats.clone(),
                loads: [upstream.load.clone(), pool.load.clone()],
                budget: self.budget.clone(),
                copies: Cell::new(0),
            })
        })
    }
}
