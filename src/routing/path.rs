//! Moved to `value::path`.
