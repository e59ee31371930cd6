//! The snapshot, and the decisions made from it: route, key, upstream.
//!
//! Nothing here does I/O, takes a lock or reads a clock.

mod affinity;
mod balancer;
pub mod client;
mod history;
pub mod key;
mod layout;
mod load;
pub mod pin;
mod pool;
mod rate_limit;
mod routes;
mod snapshot;
#[cfg(test)]
mod tests;
mod upstream;

pub use affinity::{Affinity, first_seed};
pub use balancer::Balancer;
pub use layout::{Layout, Priority, Tier};
pub use load::{Load, Permit};
pub use pool::Pool;
pub use routes::{Matched, Routes, Unrouted};
pub use snapshot::Snapshot;
pub use upstream::{Health, State, Upstream};
