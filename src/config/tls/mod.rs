//! Ready-made rustls configurations.

mod client;
mod issued;
pub(super) mod pem;
mod server;
mod trust;
mod validity;

pub use client::ClientTls;
#[cfg(feature = "acme")]
pub use issued::Challenge;
pub use issued::Issued;
pub use server::ServerTls;
pub(super) use trust::Authorities;
#[cfg(any(feature = "acme", feature = "otlp"))]
pub use trust::https_client;
pub use validity::{CertificateFile, Standing, Validity};
