//! Counters and logs.

pub mod stats;
mod throttle;

pub use throttle::Throttle;
