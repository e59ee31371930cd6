//! The value language: what to read from a request or a response. No I/O.
#![allow(dead_code)]

mod pattern;

pub use pattern::Pattern;
