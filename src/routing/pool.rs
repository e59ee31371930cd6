//! One pool's upstreams, their health and their placement, as of one moment.

use std::iter;
use std::sync::Arc;
use std::time::Instant;

use http::HeaderMap;

use super::history::{Generation, History};
use super::layout::Layout;
use super::load::Load;
use super::pin::{Pin, Pins};
use super::upstream::{Health, State, Upstream};
use crate::config::{self, AllDown};
use crate::placement::{self, Member, Placement};
use crate::sessions::{self, PoolSessions, Table};
use crate::telemetry::stats::PoolStats;

pub struct Pool {
    pub config: Arc<config::Pool>,
    /// The file's, then the discovered ones, then those that linger.
    pub upstreams: Vec<Upstream>,
    pub stats: Arc<PoolStats>,
    /// The sum of the upstreams' loads.
    pub load: Arc<Load>,
    pub layout: Layout,
    pub sessions: Option<PoolSessions>,
    pub(super) serving_weight: u64,
    pub(super) history: History,
    pub pins: Option<Arc<Pins>>,
}

impl Pool {
    /// Shares with `previous` whatever has not changed: a change of health builds no ring.
    pub fn new(
        config: Arc<config::Pool>,
        upstreams: Vec<Upstream>,
        previous: Option<&Self>,
        workers: usize,
        now: Instant,
    ) -> Result<Self, placement::Error> {
        let placed: Vec<_> = (upstreams.iter())
            .map(|each| (&each.member, (!each.lingering).then_some(each.priority)))
            .collect();
        let usable = usable(&config, &upstreams);
        let old_layout = previous.map(|old| &old.layout);
        let layout = Layout::new(config.algorithm, &placed, &usable, old_layout)?;
        let serving = iter::zip(&upstreams, layout.serving()).filter(|(_, serves)| **serves);
        let serving_weight = (serving.map(|(each, _)| u64::from(each.member.weight()))).sum();
        let alike = previous.filter(|old| members(&old.upstreams).eq(members(&upstreams)));
        let pins = match alike.filter(|old| old.config.pin == config.pin) {
            Some(old) => old.pins.clone(),
            None => config.pin.as_ref().map(|pin| {
                let members: Vec<_> = members(&upstreams).cloned().collect();
                let old = previous.and_then(|old| old.pins.as_deref());
                Arc::new(Pins::new(pin, &config.name, &members).after(old))
            }),
        };
        let history = previous.map(|old| {
            let before = Generation {
                upstreams: &old.upstreams,
                layout: &old.layout,
            };
            let after = Generation {
                upstreams: &upstreams,
                layout: &layout,
            };
            old.history.successor(before, after, &config, now)
        });
        Ok(Self {
            history: history.unwrap_or_default(),
            stats: previous.map_or_else(
                || Arc::new(PoolStats::new(workers)),
                |old| old.stats.clone(),
            ),
            load: previous.map(|old| old.load.clone()).unwrap_or_default(),
            config,
            upstreams,
            layout,
            sessions: None,
            serving_weight,
            pins,
        })
    }

    /// Ties the entries of the pool's session table, if it has one, to these upstreams.
    pub fn with_sessions(mut self, table: Option<Arc<Table>>) -> Self {
        let members = self.upstreams.iter().map(|upstream| sessions::Member {
            name: upstream.member.name(),
            is_draining: upstream.drain,
            stats: &upstream.stats,
        });
        self.sessions = table.map(|table| PoolSessions::new(table, members));
        self
    }

    /// The request's valid pin. `clock` gives Unix time.
    #[inline]
    pub fn pin(&self, headers: &HeaderMap, clock: impl Fn() -> u64) -> Option<Pin> {
        self.pins.as_ref()?.read(headers, clock())
    }

    pub fn placement(&self) -> &Placement {
        &self.layout.active().placement
    }

    /// Which upstreams own keys, once every ramp is over.
    pub fn serving(&self) -> &[bool] {
        self.layout.serving()
    }

    pub fn state(&self, index: usize, now: Instant) -> State {
        let upstream = &self.upstreams[index];
        match upstream.health {
            _ if upstream.lingering => State::Lingering,
            Health::Starting => State::Starting,
            Health::Down => State::Down,
            Health::Up if upstream.drain => State::Draining,
            Health::Up if self.history.is_ramping(index, now) => State::Ramping,
            Health::Up => State::Up,
        }
    }
}

fn members(upstreams: &[Upstream]) -> impl Iterator<Item = &Member> {
    upstreams.iter().map(|upstream| &upstream.member)
}

/// Which upstreams may be given keys, whatever their priority.
fn usable(config: &config::Pool, upstreams: &[Upstream]) -> Vec<bool> {
    let those = |fit: fn(Health) -> bool| {
        let serves = |upstream: &Upstream| {
            !upstream.drain && upstream.member.weight() > 0 && fit(upstream.health)
        };
        upstreams.iter().map(serves).collect::<Vec<_>>()
    };
    if !config.failover {
        return those(|_| true);
    }
    let healthy = those(|health| health == Health::Up);
    if healthy.contains(&true) || config.health.all_down == AllDown::Reject {
        return healthy;
    }
    let checked = those(|health| health == Health::Down);
    if checked.contains(&true) {
        checked
    } else {
        those(|_| true)
    }
}
