//! The manual refers only to things that exist. `src/config/tests/published.rs` loads its configs,
//! and `run`, beside this file, runs its walkthroughs.

mod guarantees;
mod links;
