//! The snapshot, and the decisions made from it: route, key, upstream.
//!
//! Nothing here does I/O, takes a lock or reads a clock.

mod choice;
pub mod client;
pub mod cookie;
mod history;
pub mod key;
mod layout;
mod load;
pub mod path;
pub mod pin;
mod pool;
pub mod query;
mod routes;
mod snapshot;
#[cfg(test)]
mod tests;
mod upstream;

pub use history::Previous;
#[allow(unused_imports)]
pub use layout::{Layout, Priority, Tier};
pub use load::Load;
pub use pool::Pool;
pub use routes::Unrouted;
pub use snapshot::Snapshot;
#[allow(unused_imports)]
pub use upstream::{Health, State, Upstream};
