//! The admin listener: probes, metrics, the status page, and what the commands ask for.

pub mod api;
