//! Moved to `value::query`.
