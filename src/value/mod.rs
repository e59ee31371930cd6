//! The value language: what to read from a request or a response. No I/O.
