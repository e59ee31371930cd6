//! What operators are told of the tables and the store.

use std::time::SystemTime;

/// One pool's table. All but the first two count from the start of the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TableStats {
    pub sessions: u64,
    pub max: u64,
    /// New keys that were recorded where the pool placed them.
    pub placed: u64,
    /// Ids that were recorded from responses.
    pub learned: u64,
    pub moved: u64,
    pub evicted: u64,
    pub expired: u64,
    /// New keys that were not recorded, because they came faster than eviction made room.
    pub refused: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StoreStatus {
    /// `file` or `redis`.
    pub kind: &'static str,
    pub up: bool,
    /// Why it is not up. It holds no secret.
    pub error: Option<String>,
    /// Sessions read or written, or saves of the file.
    pub operations: u64,
    pub errors: u64,
    /// Waits that a request gave up.
    pub timeouts: u64,
    /// Those that share the store, this one included.
    pub instances: u64,
    pub last_saved: Option<SystemTime>,
}
