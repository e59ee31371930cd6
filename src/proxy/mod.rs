//! What happens to a request, whichever HTTP version carried it. Start at `stack`.
//!
//! A server makes a [`Request`], calls [`service`], and writes out the [`Body`] of the response.
//! Nothing here knows how the client's connection is run.

mod body;
mod caching;
mod client;
mod compression;
pub mod error;
mod forwarded;
mod head;
mod headers;
mod in_flight;
mod layers;
mod local;
mod log_record;
mod private_pools;
mod read_ahead;
mod request;
mod request_trace;
mod response;
mod retry_budget;
mod retry_state;
mod stack;
mod stages;
mod unknown_pins;
mod variants;
mod worker;

pub use body::{Body, Tunnel};
pub use client::Client;
pub use request::Request;
pub use stack::service;
pub use worker::Worker;
