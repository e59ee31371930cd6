//! A pool's table as one snapshot sees it: entries name upstreams, and requests need indexes.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::clock::{self, Millis};
use super::digest::Digest;
use super::entries::Entries;
use super::entry::State;
use super::names::NameId;
use super::shared::{Client, Elsewhere, Listed};
use super::status::TableStats;
use super::table::Table;
use crate::telemetry::stats::UpstreamStats;

/// An instance reports a new upstream at once, and the others read that within a second. A session
/// that came from the store this many seconds ago may be on one that we have yet to read of.
const REPORT_DELAY: u64 = 2;

/// An upstream of the pool.
pub struct Member<'a> {
    pub name: &'a str,
    /// It gets no new keys.
    pub is_draining: bool,
    pub stats: &'a Arc<UpstreamStats>,
}

/// Where a key's session is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Unplaced,
    Upstream(usize),
    /// On an upstream that has left the pool.
    Gone,
    /// On an upstream that this instance does not know, but another may, or this one soon will.
    Unknown,
}

#[derive(Clone)]
pub struct PoolSessions {
    table: Arc<Table>,
    members: Arc<Members>,
}

struct Members {
    /// Beside the pool's upstreams.
    ids: Vec<NameId>,
    indexes: FxHashMap<NameId, usize>,
    listed: Arc<[Listed]>,
}

impl PoolSessions {
    pub fn new<'a>(table: Arc<Table>, members: impl IntoIterator<Item = Member<'a>>) -> Self {
        let list = |member: Member<'_>| Listed {
            name: member.name.to_owned(),
            is_draining: member.is_draining,
            stats: member.stats.clone(),
        };
        let listed: Arc<[_]> = members.into_iter().map(list).collect();
        let (names, now) = (&table.entries.names, clock::now());
        let intern = |member: &Listed| names.intern(&member.name, now).unwrap_or(NameId::NONE);
        let ids: Vec<_> = listed.iter().map(intern).collect();
        let members = Arc::new(Members {
            indexes: ids.iter().copied().zip(0..).collect(),
            ids,
            listed,
        });
        Self { table, members }
    }

    /// The sessions of an upstream that this instance has in memory.
    pub fn count(&self, upstream: usize) -> u64 {
        self.id(upstream)
            .map_or(0, |id| self.entries().names.sessions(id))
    }

    pub fn stats(&self) -> TableStats {
        self.entries().stats()
    }

    /// What the other instances say of an upstream. `None` if the store cannot tell now.
    pub fn elsewhere(&self, name: &str) -> Option<Elsewhere> {
        match self.store() {
            Some(store) => store.elsewhere(&self.entries().pool, name),
            None => Some(Elsewhere::default()),
        }
    }

    /// Asks memory alone, and records nothing.
    pub fn recall(&self, key: &[u8]) -> Owner {
        let now = clock::now();
        let known = self.entries().peek(Digest::of(key), now);
        known.map_or(Owner::Unplaced, |(state, _)| self.owner(state, now))
    }

    /// Asks memory and then the store, and records nothing.
    pub async fn peek(&self, key: &[u8]) -> Owner {
        let (digest, now, entries) = (Digest::of(key), clock::now(), self.entries());
        let state = match (entries.peek(digest, now), self.store()) {
            (Some((state, _)), _) => Some(state),
            (None, Some(store)) => store.peek(entries, digest).await.map(State::saved),
            (None, None) => None,
        };
        state.map_or(Owner::Unplaced, |state| self.owner(state, now))
    }

    #[inline]
    pub(super) fn entries(&self) -> &Arc<Entries> {
        &self.table.entries
    }

    pub(super) fn table(&self) -> &Table {
        &self.table
    }

    fn store(&self) -> Option<Arc<Client>> {
        self.table.store.load_full()
    }

    pub(super) fn id(&self, upstream: usize) -> Option<NameId> {
        self.members
            .ids
            .get(upstream)
            .copied()
            .filter(|&id| id != NameId::NONE)
    }

    #[inline]
    pub(super) fn owner(&self, state: State, now: Millis) -> Owner {
        match self.members.indexes.get(&state.claim().upstream) {
            Some(&index) => Owner::Upstream(index),
            None if self.may_exist(state, now) => Owner::Unknown,
            None => Owner::Gone,
        }
    }

    /// Makes this snapshot's upstreams the pool's, and returns them.
    pub(super) fn publish(&self) -> Arc<[Listed]> {
        self.entries()
            .names
            .set_members(&self.members.ids, clock::now());
        self.members.listed.clone()
    }

    /// A move is for every instance, so one that reloads or discovers late must not make it.
    #[cold]
    fn may_exist(&self, state: State, now: Millis) -> bool {
        let (entries, id) = (self.entries(), state.claim().upstream);
        let is_listed_elsewhere = |store: Arc<Client>| {
            (entries.names.text(id)).is_some_and(|name| store.is_listed(&entries.pool, &name))
        };
        entries.names.is_expected(id, now)
            || state.was_heard_within(REPORT_DELAY, now)
            || self.store().is_some_and(is_listed_elsewhere)
    }
}
