//! A certificate from the CA, with its key.

use std::sync::Arc;

use rcgen::{KeyPair, PKCS_ECDSA_P256_SHA256};
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::CertifiedKey;

use crate::config::Validity;

#[derive(Clone)]
pub struct Certificate {
    pub identity: Arc<CertifiedKey>,
    pub validity: Validity,
    /// The key, then the chain.
    pub pem: Arc<str>,
}

/// P-256, which every CA and client takes. rcgen's default is P-384.
pub fn generate_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)
}

impl Certificate {
    /// The error says what keeps it from serving `name`.
    pub fn parse(pem: &str, name: &str) -> Result<Self, &'static str> {
        let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok();
        let key = key.and_then(|key| any_supported_type(&key).ok());
        let key = key.ok_or("it has no usable key")?;
        let chain = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
        let identity = CertifiedKey::new(chain.map_err(|_| "its PEM is damaged")?, key);
        let leaf = identity.cert.first().ok_or("it holds no certificate")?;
        let parsed = webpki::EndEntityCert::try_from(leaf).ok();
        let (parsed, validity) = parsed.zip(Validity::of(leaf)).ok_or("it is not X.509")?;
        let is_for = |name| parsed.verify_is_valid_for_subject_name(&name).is_ok();
        if !ServerName::try_from(name).is_ok_and(is_for) {
            return Err("it is for another name");
        }
        identity.keys_match().map_err(|_| "it is for another key")?;
        Ok(Self {
            identity: Arc::new(identity),
            validity,
            pem: pem.into(),
        })
    }
}
