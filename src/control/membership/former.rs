//! The upstreams of the process that this one replaces, so that lingering outlasts an upgrade.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::entry::{Entry, Spec};
use crate::config::Address;
use crate::placement::Member;
use crate::routing::Priority;

#[derive(Serialize, Deserialize)]
pub struct FormerPool {
    pub(super) name: String,
    pub(super) can_serve: bool,
    /// Those that were up.
    pub(super) upstreams: Vec<FormerUpstream>,
}

#[derive(Serialize, Deserialize)]
pub struct FormerUpstream {
    pub name: String,
    address: FormerAddress,
    second_address: Option<SocketAddr>,
    server_name: Option<String>,
    lingered_ms: u64,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum FormerAddress {
    Socket(SocketAddr),
    Host(String, u16),
    Unix(PathBuf),
}

impl FormerUpstream {
    pub fn of(entry: &Entry) -> Self {
        let spec = &entry.spec;
        Self {
            name: entry.name().to_owned(),
            address: match spec.address.clone() {
                Address::Socket(address) => FormerAddress::Socket(address),
                Address::Host { host, port } => FormerAddress::Host(host, port),
                Address::Unix(path) => FormerAddress::Unix(path),
            },
            second_address: spec.second_address,
            server_name: spec.server_name.as_deref().map(Into::into),
            lingered_ms: (entry.left).map_or(0, |left| left.elapsed().as_millis() as u64),
        }
    }

    /// When it left the pool, which is now if the old process still listed it.
    pub fn left(&self) -> Option<Instant> {
        Instant::now().checked_sub(Duration::from_millis(self.lingered_ms))
    }

    /// Enough for one that lingers, which takes no part in placement.
    pub fn spec(&self) -> Spec {
        Spec {
            member: Member::new(&self.name),
            address: match self.address.clone() {
                FormerAddress::Socket(address) => Address::Socket(address),
                FormerAddress::Host(host, port) => Address::Host { host, port },
                FormerAddress::Unix(path) => Address::Unix(path),
            },
            second_address: self.second_address,
            server_name: self.server_name.as_deref().map(Into::into),
            priority: Priority::default(),
            drain: true,
            is_ready: true,
            is_discovered: false,
        }
    }
}
