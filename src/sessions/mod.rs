//! Which upstream holds each session: the table, learning ids from responses, and the stores.
//!
//! The control thread owns the [`Sessions`] registry. Each snapshot sees a pool's table through a
//! [`PoolSessions`], and each request through a [`Session`]. A known key is found in memory with no
//! lock. Expiry, eviction, the file and the shared store all run on threads of their own.

// Some of an entry's states arise only with a shared store.
#![cfg_attr(not(feature = "redis"), allow(dead_code))]

mod clock;
mod digest;
mod entries;
mod entry;
mod file;
#[cfg(any(test, fuzzing))]
mod fuzzing;
mod handover;
mod learn;
mod names;
mod pool;
mod registry;
mod session;
mod shared;
mod status;
mod successor;
mod sweeper;
mod table;
#[cfg(test)]
mod tests;

#[cfg(any(test, fuzzing))]
pub use fuzzing::{fuzz_file, fuzz_learner};
pub use handover::Sender;
pub use learn::{BodyScanner, Learner};
pub use pool::{Member, Owner, PoolSessions};
pub use registry::{Prepared, Sessions};
pub use session::{Pending, Session};
pub use status::StoreStatus;
pub use table::Table;
