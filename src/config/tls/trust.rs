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

/// For ringway's own HTTPS requests. It trusts the PEM text `ca`, or else the system's authorities.
/// If there are none it trusts nobody, since a collector of traces may not use TLS at all.
#[cfg(any(feature = "acme", feature = "otlp"))]
pub fn https_client(ca: Option<&str>) -> Result<rustls::ClientConfig, rustls::Error> {
    use rustls::pki_types::{CertificateDer, pem::PemObject};

    let parse = |ca: &str| {
        CertificateDer::pem_slice_iter(ca.as_bytes())
            .flatten()
            .collect()
    };
    let trusted = ca.map_or_else(
        || Authorities::of_system().ok(),
        |ca| Authorities::new(parse(ca)),
    );
    let roots = trusted.map_or_else(|| RootCertStore::empty().into(), |trusted| trusted.roots);
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    Ok(rustls::ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth())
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
