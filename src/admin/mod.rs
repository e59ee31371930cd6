//! The admin listener: health checks, metrics, the status page, and what the commands ask for.

pub mod api;
pub mod describe;
pub mod upgrade;

mod auth;
mod connection;
mod listener;
mod locate;
mod metrics;
mod page;
mod response;
mod routes;
mod status;

pub use listener::Admin;
