//! Moved to `value::cookie`.

pub use crate::value::cookie::values;
