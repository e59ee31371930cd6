//! ringway is an HTTP reverse proxy and load balancer built around consistent hashing.
//!
//! As a library it offers one thing, [`placement`]: the proxy's own mapping from keys to
//! upstreams, so that another program can compute the same owners.

// Each layer of `proxy::stack` nests its future in the one above.
#![recursion_limit = "512"]

pub mod placement;

#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;

mod admin;
mod certificates;
mod cli;
mod config;
mod control;
mod json_lines;
mod printable;
mod proxy;
mod routing;
mod server;
mod sessions;
mod telemetry;
mod traces;
mod upstream;
mod value;

// The binary's entry point, not part of the API.
#[doc(hidden)]
pub use cli::main;
