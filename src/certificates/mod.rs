//! Certificates while the proxy runs: getting them by ACME, and reporting on all of them.
//!
//! `config` reads certificate files, and a change to one is a reload. ACME's certificates change
//! with no reload: the control thread's [`Renewer`] stores them in the config's `Issued` cell,
//! which each handshake reads.

#[cfg_attr(not(feature = "acme"), path = "without_acme.rs")]
mod acme;
mod handshake;
mod status;

pub use acme::Renewer;
pub use handshake::accept;
pub use status::{Certificate, Inventory, Origin};
