//! The corners of the protocols: what one connection's clients must not feel of each other, and
//! what peers send that is rare but right.

mod frames;
#[cfg(feature = "http3")]
mod http3;
mod listeners;
mod neighbours;
mod resets;
mod upstreams;
