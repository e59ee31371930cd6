//! One pool's upstreams, their health and their placement, as of one moment.

use std::sync::Arc;
use std::time::Instant;

use super::history::{Generation, History};
use super::layout::Layout;
use super::load::Load;
use super::pin::Pins;
use super::upstream::{Health, State, Upstream};
use crate::config::{self, AllDown, Protocol};
use crate::placement::{self, Placement};
use crate::telemetry::stats::PoolStats;
use crate::upstream::SocketAddress;

pub struct Pool {
    pub config: Arc<config::Pool>,
    /// Beside the placement's members.
    pub upstreams: Vec<Upstream>,
    pub stats: Arc<PoolStats>,
    /// Every upstream speaks HTTP/1 on plain TCP, so a body can be spliced to any.
    #[allow(dead_code)]
    pub can_splice: bool,
    pub is_bare: bool,
    /// The sum of the upstreams' loads.
    pub load: Arc<Load>,
    pub(super) layout: Layout,
    pub(super) serving_weight: u64,
    pub(super) history: History,
    pub(super) pins: Option<Arc<Pins>>,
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
        let members: Vec<_> = upstreams
            .iter()
            .map(|upstream| upstream.member.clone())
            .collect();
        let alike = previous.filter(|old| old.placement().members() == members);
        let placement = match alike.filter(|old| old.config.algorithm == config.algorithm) {
            Some(old) => old.placement().clone(),
            None => Placement::new(config.algorithm, &members)?,
        };
        let serving = serving(&config, &upstreams);
        let weights = members.iter().zip(&serving).filter(|(_, serves)| **serves);
        let serving_weight = weights.map(|(member, _)| u64::from(member.weight())).sum();
        let layout = Layout {
            placement: placement.over(&serving),
            serving: serving.into(),
        };
        let pins = match alike.filter(|old| old.config.pin == config.pin) {
            Some(old) => old.pins.clone(),
            None => {
                (config.pin.as_ref()).map(|pin| Arc::new(Pins::new(pin, &config.name, &members)))
            }
        };
        let is_tcp = |upstream: &Upstream| {
            upstream
                .target
                .addresses
                .iter()
                .all(|address| matches!(address, SocketAddress::Tcp(_)))
        };
        let can_splice = config.protocol == Protocol::Http1
            && config.tls.is_none()
            && upstreams.iter().all(is_tcp);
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
            can_splice,
            is_bare: can_splice,
            history: history.unwrap_or_default(),
            stats: previous.map_or_else(
                || Arc::new(PoolStats::new(workers)),
                |old| old.stats.clone(),
            ),
            load: previous.map(|old| old.load.clone()).unwrap_or_default(),
            config,
            upstreams,
            layout,
            serving_weight,
            pins,
        })
    }

    pub fn placement(&self) -> &Placement {
        &self.layout.placement
    }

    /// Which upstreams own keys, once every ramp is over.
    pub fn serving(&self) -> &[bool] {
        &self.layout.serving
    }

    pub fn state(&self, index: usize, now: Instant) -> State {
        let upstream = &self.upstreams[index];
        match upstream.health {
            Health::Starting => State::Starting,
            Health::Down => State::Down,
            Health::Up if upstream.drain => State::Draining,
            Health::Up if self.history.is_ramping(index, now) => State::Ramping,
            Health::Up => State::Up,
        }
    }
}

fn serving(config: &config::Pool, upstreams: &[Upstream]) -> Vec<bool> {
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
