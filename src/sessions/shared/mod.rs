//! `[store] url`: the Valkey or Redis through which instances share their tables.
//!
//! Memory is what requests go by. The store decides who placed a key first, and tells instances
//! what they do not know. Whatever it loses, they write back.

mod client;
pub(super) mod instances;
pub(super) mod record;
#[cfg(feature = "redis")]
mod valkey;

pub use client::{Client, Operation, Reply, Request};
pub use instances::{Elsewhere, Listed};
#[cfg(feature = "redis")]
pub use valkey::connect;

/// The config refuses `url` in such a build.
#[cfg(not(feature = "redis"))]
pub async fn connect(_: &crate::config::Redis) -> std::io::Result<std::sync::Arc<Client>> {
    Err(std::io::Error::other(
        "this build lacks the feature `redis`",
    ))
}
