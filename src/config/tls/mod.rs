//! Ready-made rustls configurations.

use std::fmt;
use std::sync::Arc;

use rustls::pki_types::ServerName;

/// A listener's TLS. Two are equal when they were built from the same file contents.
#[derive(Clone)]
pub struct ServerTls {
    /// Offers `h2` and `http/1.1`, and resumes sessions by ticket.
    pub config: Arc<rustls::ServerConfig>,
    fingerprint: Fingerprint,
}

/// A pool's TLS. Two are equal when they were built from the same settings and file contents.
#[derive(Clone)]
pub struct ClientTls {
    /// Offers the pool's protocol alone.
    pub config: Arc<rustls::ClientConfig>,
    /// The name to ask for and verify. `None` means each upstream's own host or IP address, and
    /// then no upstream is a Unix socket.
    pub server_name: Option<ServerName<'static>>,
    fingerprint: Fingerprint,
}

impl PartialEq for ServerTls {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }
}

impl PartialEq for ClientTls {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint && self.server_name == other.server_name
    }
}

impl fmt::Debug for ServerTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerTls").finish_non_exhaustive()
    }
}

impl fmt::Debug for ClientTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientTls")
            .field("server_name", &self.server_name)
            .finish_non_exhaustive()
    }
}

/// A digest of everything that went into a rustls configuration, which cannot be compared itself.
#[derive(Clone, PartialEq)]
struct Fingerprint(Vec<u8>);
