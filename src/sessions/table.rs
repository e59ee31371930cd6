//! A pool's session table. It outlives snapshots, reloads and changes of store.

use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::entries::Entries;
use super::shared::Client;

pub struct Table {
    pub(super) entries: Arc<Entries>,
    /// `None` without a `url`.
    pub(super) store: Arc<ArcSwapOption<Client>>,
}
