//! Settings that are one layer of the request path each.

mod buffer;
mod connection_auth;
mod loops;
mod pin;
mod queue;
mod retry_on;
mod server_name;
mod split;
mod timeouts;
mod trace;
mod upgrade;
