//! The members of one pool.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::iter;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::entry::{Entry, Spec};
use super::former::{FormerPool, FormerUpstream};
use super::source::DiscoverySource;
use crate::config;
use crate::control::discovery::FIRST_ANSWER_WAIT;
use crate::control::health::Context;
use crate::control::report::{Cause, LastError};
use crate::routing;

pub struct PoolMembership {
    pub config: Arc<config::Pool>,
    /// Those that linger come last.
    entries: Vec<Entry>,
    sources: Vec<DiscoverySource>,
    created: Instant,
}

/// The longest name that an upstream may have.
const MAX_NAME_BYTES: usize = 255;
/// Past this many in a pool, those that have lingered longest go at once.
const MAX_LINGERING: usize = 10_000;

impl PoolMembership {
    /// Carries upstreams over from `serving`, which is in use, or else from `pending`, which this
    /// replaces before it was ever used.
    pub fn new(
        config: Arc<config::Pool>,
        serving: Option<&Self>,
        pending: Option<&Self>,
        context: &Rc<Context>,
    ) -> Self {
        let sources = DiscoverySource::all(&config, &context.discovery);
        let known = pending.into_iter().chain(serving);
        let known = known.flat_map(|pool| &pool.entries);
        let known: HashMap<_, _> = known.map(|entry| (entry.name(), entry)).collect();
        let entry = |spec: Spec| {
            let old = known.get(spec.member.name()).copied();
            Entry::new(spec, &config, old, context)
        };
        let mut entries: Vec<_> = specs(&config, &sources).map(entry).collect();
        let created = Instant::now();
        if let Some(serving) = serving.filter(|_| config.linger.is_some()) {
            let listed: HashSet<_> = entries.iter().map(Entry::name).collect();
            let mut lingering: Vec<_> = (serving.entries.iter())
                .filter(|old| !listed.contains(old.name()))
                .filter_map(|old| old.linger(&config, context, created))
                .collect();
            lingering.sort_by_key(|entry| Reverse(entry.left));
            entries.extend(lingering.into_iter().take(MAX_LINGERING));
        }
        Self {
            config,
            entries,
            sources,
            created,
        }
    }

    /// These upstreams, as the outcome of the answers that `refused` was made from. None lingers,
    /// since the end of that would bring those answers back.
    pub fn in_place_of(&self, refused: &Self) -> Self {
        let listed = self.entries.iter().filter(|entry| entry.left.is_none());
        Self {
            config: self.config.clone(),
            entries: listed.cloned().collect(),
            sources: refused.sources.clone(),
            created: self.created,
        }
    }

    pub fn as_former(&self) -> FormerPool {
        let up = self.entries.iter().filter(|entry| entry.is_up());
        FormerPool {
            name: self.config.name.clone(),
            can_serve: self.can_serve(),
            upstreams: up.map(FormerUpstream::of).collect(),
        }
    }

    /// These upstreams, and lingering after them the others that the old process had.
    pub fn inheriting(&self, former: &FormerPool, context: &Rc<Context>) -> Self {
        let listed: HashSet<_> = self.entries.iter().map(Entry::name).collect();
        let linger = |old: &FormerUpstream| {
            let left = old.left()?;
            (left.elapsed() < self.config.linger? && !listed.contains(&*old.name)).then(|| {
                let mut entry = Entry::new(old.spec(), &self.config, None, context);
                entry.left = Some(left);
                entry
            })
        };
        let lingering = former
            .upstreams
            .iter()
            .filter_map(linger)
            .take(MAX_LINGERING);
        Self {
            config: self.config.clone(),
            entries: self.entries.iter().cloned().chain(lingering).collect(),
            sources: self.sources.clone(),
            created: self.created,
        }
    }

    /// The upstreams as they are at this moment.
    pub fn upstreams(&self) -> Vec<routing::Upstream> {
        self.entries.iter().map(Entry::upstream).collect()
    }

    pub fn errors(&self) -> Vec<LastError> {
        let error = |entry: &Entry| entry.monitor.status().error.clone();
        self.entries.iter().map(error).collect()
    }

    pub fn source_errors(&self) -> Vec<(String, LastError)> {
        self.sources.iter().map(DiscoverySource::error).collect()
    }

    /// Whether `pool` was built from what this would give now.
    pub fn matches(&self, pool: &routing::Pool) -> bool {
        self.entries.len() == pool.upstreams.len()
            && iter::zip(&self.entries, &pool.upstreams).all(|(entry, old)| entry.matches(old))
            && self.config == pool.config
    }

    /// Whether some upstream of the best priority can take keys.
    pub fn can_serve(&self) -> bool {
        let mut eligible = self.entries.iter().filter(|entry| entry.is_eligible());
        let best = eligible.clone().map(|entry| entry.spec.priority).min();
        eligible.any(|entry| Some(entry.spec.priority) == best && entry.is_up())
    }

    /// Whether the first round of lookups and health checks is over.
    pub fn is_checked(&self) -> bool {
        let answered = self.sources.iter().all(DiscoverySource::has_answer);
        (answered || self.created.elapsed() >= self.config.health.timeout.max(FIRST_ANSWER_WAIT))
            && (self.entries.iter().rev()).all(|entry| entry.monitor.status().attempted)
    }

    pub fn has_first_answer_waiting(&self) -> bool {
        (self.sources.iter()).any(|each| !each.has_answer() && each.pending_change().is_some())
    }

    /// Why the members are out of date, if they are.
    pub fn pending_change(&self) -> Option<Cause> {
        let is_over = self
            .linger_deadline()
            .is_some_and(|end| end <= Instant::now())
            || self.lingering().any(|entry| !entry.is_up());
        (self
            .sources
            .iter()
            .find_map(DiscoverySource::pending_change))
        .or(is_over.then_some(Cause::Linger))
    }

    /// When the next lingering upstream's time is up.
    pub fn linger_deadline(&self) -> Option<Instant> {
        Some(self.lingering().filter_map(|entry| entry.left).min()? + self.config.linger?)
    }

    pub fn activate(&self) {
        for entry in &self.entries {
            entry.configure_monitor(&self.config);
        }
    }

    fn lingering(&self) -> impl Iterator<Item = &Entry> {
        (self.entries.iter().rev()).take_while(|entry| entry.left.is_some())
    }
}

/// The file's upstreams, and then the discovered ones in name order, so that instances agree also
/// under the algorithms that heed order. Of two with one name, the first counts.
fn specs(config: &config::Pool, sources: &[DiscoverySource]) -> impl Iterator<Item = Spec> {
    let listed: HashSet<_> = config.upstreams.iter().map(|u| u.member.name()).collect();
    let mut found = BTreeMap::new();
    for spec in sources.iter().flat_map(DiscoverySource::specs) {
        let name = spec.member.name();
        if name.len() <= MAX_NAME_BYTES && !listed.contains(name) {
            found.entry(name.to_owned()).or_insert(spec);
        }
    }
    (config.upstreams.iter().map(Spec::listed)).chain(found.into_values())
}
