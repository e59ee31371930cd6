//! Ready-made rustls configurations.

mod client;
pub(super) mod pem;
mod server;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use aws_lc_rs::digest;
use rustls::RootCertStore;
use rustls::pki_types::ServerName;
use rustls::sign::CertifiedKey;

use crate::value::Value;

/// A listener's TLS. Two are equal when they were built from the same file contents.
#[derive(Clone)]
pub struct ServerTls {
    /// Offers every HTTP version by ALPN, and resumes sessions by ticket.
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
    /// In place of `server_name`: where each request gives the name. Health checks, and requests
    /// that lack the value, use the upstream's own.
    pub server_name_from: Option<Value>,
    fingerprint: Fingerprint,
}

impl PartialEq for ServerTls {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }
}

impl PartialEq for ClientTls {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
            && self.server_name == other.server_name
            && self.server_name_from == other.server_name_from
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

/// Certificate authorities to trust; at least one.
#[derive(Clone)]
pub(super) struct Authorities {
    roots: Arc<RootCertStore>,
    fingerprint: Fingerprint,
}

impl Authorities {
    pub(super) fn of_file(path: &Path) -> Result<Self, String> {
        Self::new(pem::certificates(path)?)
            .ok_or_else(|| format!("no certificate in {} can be parsed", path.display()))
    }

    pub(super) fn of_system() -> Result<Self, String> {
        Self::new(rustls_native_certs::load_native_certs().certs).ok_or_else(|| {
            "this system has no CA certificates; install them, or set `tls.ca`".into()
        })
    }

    fn new(certificates: pem::Certificates) -> Option<Self> {
        let fingerprint = Fingerprint::of(certificates.iter().map(|der| &der[..]));
        let mut roots = RootCertStore::empty();
        let (added, _) = roots.add_parsable_certificates(certificates);
        (added > 0).then(|| Self {
            roots: Arc::new(roots),
            fingerprint,
        })
    }
}

/// A digest of everything that went into a rustls configuration, which cannot be compared itself.
#[derive(Clone, PartialEq)]
struct Fingerprint(Vec<u8>);

impl Fingerprint {
    /// Keys need no part in it: each was checked against its certificate.
    fn new(identities: &[CertifiedKey], authorities: Option<&Authorities>) -> Self {
        let chains = identities.iter().flat_map(|identity| {
            identity
                .cert
                .iter()
                .map(|der| &der[..])
                .chain([&b"end"[..]])
        });
        Self::of(chains.chain(authorities.map(|authorities| &authorities.fingerprint.0[..])))
    }

    fn of<'a>(parts: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut digest = digest::Context::new(&digest::SHA256);
        parts.for_each(|part| digest.update(part));
        Self(digest.finish().as_ref().to_vec())
    }
}
