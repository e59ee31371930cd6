//! Who is in each pool: the file's upstreams and those found in DNS, each with what outlives
//! snapshots.
//!
//! A roster is never edited. Its successor shares the monitors and counters that it keeps, so
//! dropping the old one frees exactly what was removed, and dropping the new one undoes a reload.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use rustls::pki_types::ServerName;

use super::dns::{Answer, Name, Question};
use super::monitor::{Endpoint, Monitor, Services, shown};
use super::report::LastError;
use crate::config::{self, Address, Config, Discover, Records};
use crate::placement::Member;
use crate::routing::{self, Health, Load};
use crate::telemetry::stats::UpstreamStats;

#[derive(Clone)]
pub struct Roster {
    pub config: Arc<Config>,
    /// Beside `config.pools`.
    pub pools: Vec<Rc<PoolRoster>>,
    services: Rc<Services>,
    workers: usize,
}

pub struct PoolRoster {
    pub config: Arc<config::Pool>,
    entries: Vec<Entry>,
    /// Beside `config.discover`, each with the answer that `entries` came from.
    sources: Vec<(Rc<Name>, Option<Rc<Answer>>)>,
    created: Instant,
}

#[derive(Clone)]
struct Entry {
    member: Member,
    drain: bool,
    monitor: Rc<Monitor>,
    stats: Arc<UpstreamStats>,
    load: Arc<Load>,
}

/// The longest name that an upstream may have.
const NAME_BYTES: usize = 255;

impl Roster {
    /// Starts every upstream's lookups and probes.
    pub fn new(config: Arc<Config>, services: Rc<Services>, workers: usize) -> Self {
        let empty = Self {
            config: config.clone(),
            pools: Vec::new(),
            services,
            workers,
        };
        empty.successor(config)
    }

    /// The roster for `config` and the latest DNS answers.
    pub fn successor(&self, config: Arc<Config>) -> Self {
        let pools = config.pools.iter().map(|pool| match self.pool(&pool.name) {
            Some(old) if old.config == *pool && !old.is_stale() => old.clone(),
            old => Rc::new(PoolRoster::new(
                pool.clone(),
                old.map(Rc::as_ref).as_slice(),
                self,
            )),
        });
        Self {
            pools: pools.collect(),
            config,
            services: self.services.clone(),
            workers: self.workers,
        }
    }

    /// Takes in each `discover` entry's first answer. `serving` is the roster in use, whose
    /// upstreams may turn up in it.
    pub fn take_first_answers(&mut self, serving: &Self) {
        for pool in &mut self.pools {
            let mut sources = pool.sources.iter();
            if sources.any(|(name, used)| used.is_none() && name.answer().is_some()) {
                let old = serving.pool(&pool.config.name).into_iter().chain([&*pool]);
                let old: Vec<_> = old.map(Rc::as_ref).collect();
                *pool = Rc::new(PoolRoster::new(pool.config.clone(), &old, serving));
            }
        }
    }

    /// Whether DNS has changed some pool's membership.
    pub fn is_stale(&self) -> bool {
        self.pools.iter().any(|pool| pool.is_stale())
    }

    /// Gives the monitors that were carried over their new settings.
    pub fn activate(&self) {
        for pool in &self.pools {
            for entry in &pool.entries {
                entry.monitor.configure(&pool.config.health);
            }
        }
        self.services.dns.prune();
    }

    pub fn pool(&self, name: &str) -> Option<&Rc<PoolRoster>> {
        let found = (self.pools).binary_search_by(|pool| pool.config.name.as_str().cmp(name));
        found.ok().map(|index| &self.pools[index])
    }
}

impl PoolRoster {
    /// The upstreams as they are at this moment.
    pub fn upstreams(&self) -> Vec<routing::Upstream> {
        let upstream = |entry: &Entry| routing::Upstream {
            member: entry.member.clone(),
            address: shown(&entry.monitor.endpoint.address),
            drain: entry.drain,
            health: entry.monitor.findings().health(),
            target: entry.monitor.findings().target.clone(),
            stats: entry.stats.clone(),
            load: entry.load.clone(),
        };
        self.entries.iter().map(upstream).collect()
    }

    pub fn errors(&self) -> Vec<LastError> {
        let error = |entry: &Entry| entry.monitor.findings().error.clone();
        self.entries.iter().map(error).collect()
    }

    /// Whether `pool` was built from what this would give now.
    pub fn matches(&self, pool: &routing::Pool) -> bool {
        let same = |(entry, upstream): (&Entry, &routing::Upstream)| {
            let findings = entry.monitor.findings();
            Arc::ptr_eq(&findings.target, &upstream.target)
                && findings.health() == upstream.health
                && (&entry.member, entry.drain) == (&upstream.member, upstream.drain)
        };
        self.entries.len() == pool.upstreams.len()
            && self.entries.iter().zip(&pool.upstreams).all(same)
            && self.config == pool.config
    }

    /// Whether some upstream can take keys.
    pub fn can_serve(&self) -> bool {
        self.entries.iter().any(|entry| {
            entry.monitor.findings().health() == Health::Up
                && entry.member.weight() > 0
                && !entry.drain
        })
    }

    /// Whether the first round of lookups and probes is over.
    pub fn is_settled(&self) -> bool {
        let answered = self.sources.iter().all(|(_, used)| used.is_some());
        (answered || self.created.elapsed() >= self.config.health.timeout)
            && (self.entries.iter().rev()).all(|entry| entry.monitor.findings().attempted)
    }

    /// These upstreams, as the outcome of the DNS answers that `refused` was made from.
    pub fn in_place_of(&self, refused: &Self) -> Self {
        Self {
            config: self.config.clone(),
            entries: self.entries.clone(),
            sources: refused.sources.clone(),
            created: self.created,
        }
    }

    /// Of several `predecessors` with one upstream, the first counts.
    fn new(config: Arc<config::Pool>, predecessors: &[&Self], roster: &Roster) -> Self {
        let sources = config.discover.iter().map(|discover| {
            let name = roster.services.dns.follow(match &discover.records {
                Records::Addresses { host, .. } => Question::Addresses(host.clone()),
                Records::Srv { name } => Question::Services(name.clone()),
            });
            (name.clone(), name.answer())
        });
        let sources: Vec<_> = sources.collect();

        let known = predecessors.iter().rev().flat_map(|pool| &pool.entries);
        let known: HashMap<_, _> = known.map(|entry| (entry.member.name(), entry)).collect();
        let entry = |(upstream, found_as): (config::Upstream, Option<&str>)| {
            let old = known.get(upstream.member.name());
            let endpoint = endpoint(&config, upstream.address, found_as);
            let monitor = match old.map(|old| &old.monitor) {
                Some(old) if old.endpoint == endpoint => old.clone(),
                old => {
                    let old = old.map(Rc::as_ref);
                    Rc::new(Monitor::start(
                        endpoint,
                        &config.health,
                        old,
                        &roster.services,
                    ))
                }
            };
            let fresh = || Arc::new(UpstreamStats::new(roster.workers));
            Entry {
                member: upstream.member,
                drain: upstream.drain,
                monitor,
                stats: old.map_or_else(fresh, |old| old.stats.clone()),
                load: old.map_or_else(Arc::default, |old| old.load.clone()),
            }
        };

        // In name order, so that replicas agree also under the algorithms that heed order.
        let listed: HashSet<_> = config.upstreams.iter().map(|u| u.member.name()).collect();
        let mut found = BTreeMap::new();
        for (discover, (_, answer)) in config.discover.iter().zip(&sources) {
            for (upstream, host) in answer.iter().flat_map(|a| discovered(discover, a)) {
                let name = upstream.member.name();
                if name.len() <= NAME_BYTES && !listed.contains(name) {
                    found.entry(name.to_owned()).or_insert((upstream, host));
                }
            }
        }
        let listed = (config.upstreams.iter()).map(|upstream| (upstream.clone(), None));
        let entries = listed.chain(found.into_values()).map(entry).collect();
        Self {
            config,
            entries,
            sources,
            created: Instant::now(),
        }
    }

    fn is_stale(&self) -> bool {
        (self.sources.iter()).any(|(name, used)| name.answer() != *used)
    }
}

/// Each with the name that led to it, if its own is only an address.
fn discovered<'a>(
    discover: &'a Discover,
    answer: &Answer,
) -> Vec<(config::Upstream, Option<&'a str>)> {
    let upstream = |address| config::Upstream {
        member: Member::new(shown(&address)).with_weight(discover.weight),
        address,
        drain: discover.drain,
        backup: discover.backup,
    };
    match &discover.records {
        Records::Addresses { host, port } => (answer.addresses.iter())
            .map(|&ip| Address::Socket(SocketAddr::new(ip, *port)))
            .map(|address| (upstream(address), Some(host.as_str())))
            .collect(),
        Records::Srv { .. } => (answer.services.iter().cloned())
            .map(|(host, port)| (upstream(Address::Host { host, port }), None))
            .collect(),
    }
}

fn endpoint(pool: &config::Pool, address: Address, found_as: Option<&str>) -> Endpoint {
    let named = |host: &str| ServerName::try_from(host.trim_end_matches('.').to_owned()).ok();
    let tls = pool.tls.as_ref().map(|tls| {
        let own = match &address {
            Address::Socket(address) => found_as.and_then(named).or(Some(address.ip().into())),
            Address::Host { host, .. } => named(host),
            Address::Unix(_) => None,
        };
        // No certificate is for the unspecified address, so an unusable name fails its handshake.
        let nobody = std::net::IpAddr::from([0; 4]).into();
        (
            tls.clone(),
            tls.server_name.clone().or(own).unwrap_or(nobody),
        )
    });
    Endpoint {
        address,
        protocol: pool.protocol,
        tls,
    }
}
