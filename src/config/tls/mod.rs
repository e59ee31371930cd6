//! Ready-made rustls configurations.

mod client;
pub(super) mod pem;
mod server;
mod trust;

pub use client::ClientTls;
pub use server::ServerTls;
pub(super) use trust::Authorities;
