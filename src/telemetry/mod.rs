//! Counters and logs.

pub mod stats;

mod access;
mod clock;
mod entry;
mod escape;
mod fields;
mod log_format;
mod logging;
mod sink;
mod throttle;

pub use access::{AccessLog, AccessWriter};
pub use entry::{Entry, Field, key_digest};
pub use fields::{FieldReader, masked_url};
pub use logging::Logging;
pub use throttle::Throttle;
