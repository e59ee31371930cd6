//! One upstream of a pool, with its monitor and its counters.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use rustls::pki_types::ServerName;

use crate::config::{self, Address};
use crate::control::discovery::display_address;
use crate::control::health::{Context, Destination, Monitor, Settings};
use crate::placement::Member;
use crate::routing::{self, Health, Load, Priority};
use crate::telemetry::stats::UpstreamStats;

/// What the file or discovery says of an upstream.
#[derive(Clone)]
pub struct Spec {
    pub member: Member,
    pub address: Address,
    pub second_address: Option<SocketAddr>,
    /// What its certificate is for, if `address` holds no name.
    pub server_name: Option<Rc<str>>,
    pub priority: Priority,
    pub drain: bool,
    pub is_ready: bool,
    pub is_discovered: bool,
}

#[derive(Clone)]
pub struct Entry {
    pub spec: Spec,
    pub monitor: Rc<Monitor>,
    /// When it left the file or discovery, if it lingers.
    pub left: Option<Instant>,
    stats: Arc<UpstreamStats>,
    load: Arc<Load>,
}

impl Spec {
    pub fn listed(upstream: &config::Upstream) -> Self {
        Self {
            member: upstream.member.clone(),
            address: upstream.address.clone(),
            second_address: None,
            server_name: None,
            priority: Priority {
                backup: upstream.backup,
                rank: 0,
            },
            drain: upstream.drain,
            is_ready: true,
            is_discovered: false,
        }
    }

    fn settings(&self, pool: &config::Pool, lingering: bool) -> Settings {
        Settings {
            health: pool.health.clone(),
            lingering,
            // An SRV target's address may go just before its SRV record does.
            outlives_name: self.is_discovered && pool.linger.is_some(),
        }
    }

    fn destination(&self, pool: &config::Pool) -> Destination {
        let named = |host: &str| ServerName::try_from(host.trim_end_matches('.').to_owned()).ok();
        let tls = pool.tls.as_ref().map(|tls| {
            let own = match &self.address {
                Address::Socket(address) => {
                    (self.server_name.as_deref().and_then(named)).or(Some(address.ip().into()))
                }
                Address::Host { host, .. } => named(host),
                Address::Unix(_) => None,
            };
            // No certificate is for the unspecified address, so an unusable name fails its handshake.
            let nobody = IpAddr::from([0; 4]).into();
            let name = tls.server_name.clone().or(own).unwrap_or(nobody);
            (tls.clone(), name)
        });
        Destination {
            address: self.address.clone(),
            second_address: self.second_address,
            is_ready: self.is_ready,
            protocol: pool.protocol,
            tls,
        }
    }
}

impl Entry {
    /// Keeps what it can of `old`, which had the same name.
    pub fn new(spec: Spec, pool: &config::Pool, old: Option<&Self>, context: &Rc<Context>) -> Self {
        let destination = spec.destination(pool);
        let monitor = match old.map(|old| &old.monitor) {
            Some(old) if old.destination == destination => old.clone(),
            old => {
                let old = old.map(Rc::as_ref);
                Rc::new(Monitor::start(
                    destination,
                    spec.settings(pool, false),
                    old,
                    context,
                ))
            }
        };
        let fresh = || Arc::new(UpstreamStats::new(context.workers));
        Self {
            spec,
            monitor,
            left: None,
            stats: old.map_or_else(fresh, |old| old.stats.clone()),
            load: old.map_or_else(Arc::default, |old| old.load.clone()),
        }
    }

    pub fn name(&self) -> &str {
        self.spec.member.name()
    }

    pub fn is_up(&self) -> bool {
        self.monitor.status().health() == Health::Up
    }

    /// This upstream as one that lingers, now that it is no longer listed, unless that is over.
    pub fn linger(&self, pool: &config::Pool, context: &Rc<Context>, now: Instant) -> Option<Self> {
        let left = self.left.unwrap_or(now);
        (now < left + pool.linger? && self.is_up()).then(|| Self {
            left: Some(left),
            ..Self::new(self.spec.clone(), pool, Some(self), context)
        })
    }

    pub fn configure_monitor(&self, pool: &config::Pool) {
        (self.monitor).configure(self.spec.settings(pool, self.left.is_some()));
    }

    /// The upstream as it is at this moment.
    pub fn upstream(&self) -> routing::Upstream {
        let status = self.monitor.status();
        routing::Upstream {
            member: self.spec.member.clone(),
            address: display_address(&self.spec.address),
            priority: self.spec.priority,
            drain: self.drains(),
            lingering: self.left.is_some(),
            health: status.health(),
            target: status.target.clone(),
            stats: self.stats.clone(),
            load: self.load.clone(),
        }
    }

    /// Whether `upstream` is what [`Self::upstream`] would give now.
    pub fn matches(&self, upstream: &routing::Upstream) -> bool {
        let status = self.monitor.status();
        Arc::ptr_eq(&status.target, &upstream.target)
            && status.health() == upstream.health
            && self.spec.member == upstream.member
            && self.spec.priority == upstream.priority
            && self.drains() == upstream.drain
            && self.left.is_some() == upstream.lingering
    }

    /// Whether it would take keys if it were up.
    pub fn is_eligible(&self) -> bool {
        !self.drains() && self.spec.member.weight() > 0
    }

    fn drains(&self) -> bool {
        self.spec.drain || self.left.is_some()
    }
}
