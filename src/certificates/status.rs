//! What operators want to know of each certificate.

use std::sync::Arc;
use std::time::SystemTime;

use arc_swap::ArcSwap;

use crate::config::{Config, Validity};

/// The latest word from the [`Renewer`](super::Renewer), for any thread to read.
#[derive(Clone, Default)]
pub struct Inventory(pub(super) Arc<ArcSwap<Renewals>>);

#[derive(Default)]
pub(super) struct Renewals {
    pub certificates: Vec<Certificate>,
    pub obtained: u64,
    pub failed: u64,
}

#[derive(Clone)]
pub struct Certificate {
    /// Its file's path, or the host name that ACME gets it for.
    pub name: String,
    pub origin: Origin,
    /// The DNS names that it is for.
    pub hosts: Vec<String>,
    /// `None` until ACME has got the first.
    pub validity: Option<Validity>,
    /// Why ACME's latest attempt failed, if it did.
    pub error: Option<String>,
    pub next_attempt: Option<SystemTime>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    File,
    Acme,
}

impl Inventory {
    /// The files that `config` names, then ACME's, each in the order of their names.
    pub fn list(&self, config: &Config) -> Vec<Certificate> {
        let files = config.certificates.iter().map(|(path, file)| Certificate {
            name: path.clone(),
            origin: Origin::File,
            hosts: file.hosts.clone(),
            validity: Some(file.validity),
            error: None,
            next_attempt: None,
        });
        files.chain(self.0.load().certificates.clone()).collect()
    }

    /// How many attempts to get a certificate have succeeded, and how many have failed.
    pub fn attempts(&self) -> (u64, u64) {
        let renewals = self.0.load();
        (renewals.obtained, renewals.failed)
    }
}

impl Certificate {
    pub fn state(&self, now: SystemTime) -> &'static str {
        (self.validity).map_or("missing", |validity| validity.standing(now).label())
    }
}

impl Origin {
    pub fn label(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Acme => "acme",
        }
    }
}
