//! The two ways in which we prove that a name is ours.

use std::fmt;
use std::sync::Arc;

use instant_acme::{ChallengeHandle, ChallengeType};
use rcgen::{CertificateParams, CustomExtension};
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::certificate::generate_key;
use crate::config::Challenge;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    #[default]
    TlsAlpn,
    Http,
}

impl Method {
    pub fn other(self) -> Self {
        match self {
            Self::TlsAlpn => Self::Http,
            Self::Http => Self::TlsAlpn,
        }
    }

    pub fn kind(self) -> ChallengeType {
        match self {
            Self::TlsAlpn => ChallengeType::TlsAlpn01,
            Self::Http => ChallengeType::Http01,
        }
    }

    /// What the listeners must answer.
    pub fn answer(self, name: &str, asked: &ChallengeHandle<'_>) -> Result<Challenge, String> {
        let proof = asked.key_authorization();
        Ok(match self {
            Self::Http => Challenge::Http {
                token: asked.token.clone(),
                answer: proof.as_str().to_owned().into(),
            },
            Self::TlsAlpn => Challenge::TlsAlpn {
                name: name.to_owned(),
                config: proving(name, proof.digest().as_ref())
                    .map_err(|error| format!("cannot answer the challenge: {error}"))?,
            },
        })
    }
}

/// With the port that a CA dials, since a closed one is the usual cause of a failure.
impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TlsAlpn => "TLS-ALPN-01 on port 443",
            Self::Http => "HTTP-01 on port 80",
        })
    }
}

fn proving(name: &str, digest: &[u8]) -> Result<Arc<ServerConfig>, Box<dyn std::error::Error>> {
    let mut params = CertificateParams::new([name.to_owned()])?;
    params.custom_extensions = vec![CustomExtension::new_acme_identifier(digest)];
    let key = generate_key()?;
    let certificate = params.self_signed(&key)?;
    let signer = any_supported_type(&PrivateKeyDer::Pkcs8(key.serialize_der().into()))?;
    // `with_single_cert` would parse the certificate, and refuse its critical extension.
    let identity = CertifiedKey::new(vec![certificate.der().clone()], signer);
    let mut config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    config.alpn_protocols = vec![Challenge::PROTOCOL.into()];
    Ok(Arc::new(config))
}
