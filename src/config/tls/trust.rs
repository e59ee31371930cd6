//! Whom to trust, and how to tell that it has changed.

use std::path::Path;
use std::sync::Arc;

use aws_lc_rs::digest;
use rustls::RootCertStore;
use rustls::sign::CertifiedKey;

use super::pem;

/// Certificate authorities to trust; at least one.
#[derive(Clone)]
pub struct Authorities {
    pub(super) roots: Arc<RootCertStore>,
    fingerprint: Fingerprint,
}

impl Authorities {
    pub fn of_file(path: &Path) -> Result<Self, String> {
        Self::new(pem::certificates(path)?)
            .ok_or_else(|| format!("no certificate in {} can be parsed", path.display()))
    }

    pub fn of_system() -> Result<Self, String> {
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
pub struct Fingerprint(Vec<u8>);

impl Fingerprint {
    /// Keys need no part in it: each was checked against its certificate.
    pub fn new(identities: &[CertifiedKey], authorities: Option<&Authorities>) -> Self {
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
