//! ringway is an HTTP reverse proxy and load balancer built around consistent hashing.
//!
//! As a library it offers one thing, [`placement`]: the proxy's own mapping from keys to
//! upstreams, so that another program can compute the same owners.

// Each layer of `proxy::stack` nests its future in the one above.
#![recursion_limit = "512"]
// Parts of `placement` serve only the commands.
#![cfg_attr(not(feature = "proxy"), allow(dead_code, unused_imports))]

pub mod placement;

#[cfg(all(feature = "proxy", any(test, fuzzing)))]
#[doc(hidden)]
pub mod fuzzing;

#[cfg(feature = "proxy")]
mod admin;
#[cfg(feature = "proxy")]
mod certificates;
#[cfg(feature = "proxy")]
mod cli;
#[cfg(feature = "proxy")]
mod config;
#[cfg(feature = "proxy")]
mod control;
#[cfg(feature = "proxy")]
mod json_lines;
#[cfg(feature = "proxy")]
mod printable;
#[cfg(feature = "proxy")]
mod proxy;
#[cfg(feature = "proxy")]
mod routing;
#[cfg(feature = "proxy")]
mod server;
#[cfg(feature = "proxy")]
mod sessions;
#[cfg(feature = "proxy")]
mod state_file;
#[cfg(feature = "proxy")]
mod telemetry;
#[cfg(feature = "proxy")]
mod traces;
#[cfg(feature = "proxy")]
mod upstream;
#[cfg(feature = "proxy")]
mod value;

// The binary's entry point, not part of the API.
#[cfg(feature = "proxy")]
#[doc(hidden)]
pub use cli::main;
