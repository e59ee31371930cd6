//! Certificates and keys from PEM files. Errors name the file, and never quote it.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SigningKey};
use rustls::{Error, InconsistentKeys};

use crate::config::text;

pub type Certificates = Vec<CertificateDer<'static>>;

/// The file's certificates, of which there is at least one.
pub fn certificates(path: &Path) -> Result<Certificates, String> {
    let text = read(path)?;
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        Ok(_) => Err(format!(
            "{} holds no `BEGIN CERTIFICATE` section",
            path.display()
        )),
        Err(_) => Err(damaged(path)),
    }
}

/// The file's text, if it holds a certificate, for a library that reads PEM itself.
pub fn authorities(path: &Path) -> Result<String, String> {
    certificates(path).and_then(|_| read(path))
}

pub fn private_key(path: &Path) -> Result<Arc<dyn SigningKey>, String> {
    let (text, name) = (read(path)?, path.display());
    if text.contains("BEGIN ENCRYPTED") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(format!(
            "the key in {name} has a passphrase; remove it with `openssl pkey`"
        ));
    }
    match PrivateKeyDer::from_pem_slice(text.as_bytes()) {
        Ok(key) => any_supported_type(&key).map_err(|_| {
            format!("the key in {name} is not RSA of 2048 to 8192 bits, ECDSA P-256, P-384 or P-521, or Ed25519")
        }),
        Err(pem::Error::NoItemsFound) => Err(format!("{name} holds no PKCS#8, PKCS#1 or SEC1 private key")),
        Err(_) => Err(damaged(path)),
    }
}

/// Joins a chain to the key of its first certificate.
pub fn identity(chain: Certificates, key: Arc<dyn SigningKey>) -> Result<CertifiedKey, String> {
    let identity = CertifiedKey::new(chain, key);
    match identity.keys_match() {
        Ok(()) => Ok(identity),
        Err(Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => Err(
            "the key does not match the certificate, which must be the first in its file".into(),
        ),
        Err(error) => Err(format!(
            "the certificate cannot be used; it must be X.509 version 3 ({error})"
        )),
    }
}

fn read(path: &Path) -> Result<String, String> {
    let name = path.display();
    // Opening a pipe would block a reload for good.
    if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return Err(format!("cannot read {name}: it is not a regular file"));
    }
    let bytes = text::read(path).map_err(|error| format!("cannot read {name}: {error}"))?;
    // Notes between the sections may be in any encoding.
    let text = text::decode(&bytes).unwrap_or_else(|undecodable| undecodable.text);
    match text.contains("-----BEGIN") {
        true => Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect()),
        false => Err(format!(
            "{name} is not PEM; convert DER or PKCS#12 with `openssl`"
        )),
    }
}

fn damaged(path: &Path) -> String {
    format!("the PEM in {} is damaged or cut short", path.display())
}
