//! Counters and logs.

pub mod stats;

mod access;
mod clock;
mod entry;
mod escape;
mod log_format;
mod logging;
mod sink;
mod throttle;

pub use access::{AccessLog, AccessWriter};
pub use entry::{Entry, key_digest};
pub use logging::Logging;
pub use throttle::Throttle;
