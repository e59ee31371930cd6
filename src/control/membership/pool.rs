//! The members of one pool.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::iter;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::entry::{Entry, Spec};
use super::source::DiscoverySource;
use crate::config;
use crate::control::health::Context;
use crate::control::report::{Cause, LastError};
use crate::routing::{self, Health};

pub struct PoolMembership {
    pub config: Arc<config::Pool>,
    entries: Vec<Entry>,
    sources: Vec<DiscoverySource>,
    created: Instant,
}

/// The longest name that an upstream may have.
const MAX_NAME_BYTES: usize = 255;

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
        Self {
            entries: specs(&config, &sources).map(entry).collect(),
            config,
            sources,
            created: Instant::now(),
        }
    }

    /// These upstreams, as the outcome of the answers that `refused` was made from.
    pub fn in_place_of(&self, refused: &Self) -> Self {
        Self {
            config: self.config.clone(),
            entries: self.entries.clone(),
            sources: refused.sources.clone(),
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

    /// Whether `pool` was built from what this would give now.
    pub fn matches(&self, pool: &routing::Pool) -> bool {
        self.entries.len() == pool.upstreams.len()
            && iter::zip(&self.entries, &pool.upstreams).all(|(entry, old)| entry.matches(old))
            && self.config == pool.config
    }

    /// Whether some upstream can take keys.
    pub fn can_serve(&self) -> bool {
        self.entries.iter().any(|Entry { spec, monitor, .. }| {
            monitor.status().health() == Health::Up && spec.member.weight() > 0 && !spec.drain
        })
    }

    /// Whether the first round of lookups and health checks is over.
    pub fn is_checked(&self) -> bool {
        let answered = self.sources.iter().all(DiscoverySource::has_answer);
        (answered || self.created.elapsed() >= self.config.health.timeout)
            && (self.entries.iter().rev()).all(|entry| entry.monitor.status().attempted)
    }

    pub fn has_first_answer_waiting(&self) -> bool {
        (self.sources.iter()).any(|each| !each.has_answer() && each.pending_change().is_some())
    }

    /// Why the members are out of date, if they are.
    pub fn pending_change(&self) -> Option<Cause> {
        (self.sources.iter()).find_map(DiscoverySource::pending_change)
    }

    pub fn activate(&self) {
        for entry in &self.entries {
            entry.monitor.configure(&self.config.health);
        }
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
