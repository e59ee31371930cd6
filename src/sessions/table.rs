//! A pool's session table. It outlives snapshots, reloads and changes of store.

use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::digest::Digest;
use super::entries::Entries;
use super::shared::{Client, Operation, Reply};
use super::successor::Successor;

pub struct Table {
    pub(super) entries: Arc<Entries>,
    /// `None` without a `url`.
    pub(super) store: Arc<ArcSwapOption<Client>>,
    /// From an upgrade on. It stands in for the store, and talks to that itself.
    pub(super) successor: ArcSwapOption<Successor>,
}

impl Table {
    /// Tells whoever shares this table. `None` if there is nothing to wait for.
    pub(super) fn send(&self, digest: Digest, operation: Operation) -> Option<Reply> {
        let entries = &self.entries;
        (self.successor.load().as_ref())
            .and_then(|successor| successor.send(entries, digest, operation))
            .or_else(|| self.store.load().as_ref()?.send(entries, digest, operation))
    }
}
