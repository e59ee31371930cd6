//! The admin listener: probes, metrics, the status page, and what the commands ask for.

pub mod api;

mod access;
mod connection;
mod exposition;
mod listener;
mod locate;
mod metrics;
mod page;
mod reply;
mod routes;
mod status;

pub use listener::Admin;
