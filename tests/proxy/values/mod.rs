//! The value language, and the routes that use it.
