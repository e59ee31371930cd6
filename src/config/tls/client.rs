//! A pool's side: whom to trust, and which certificate to present.

use std::fmt;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};

use super::trust::{Authorities, Fingerprint};
use crate::placement::Algorithm;
use crate::value::{NeedsBody, Request, Value, certificate, host_name};

/// A pool's TLS. Two are equal when they were built from the same settings and file contents.
#[derive(Clone)]
pub struct ClientTls {
    /// Offers the pool's protocol alone.
    pub config: Arc<ClientConfig>,
    /// The name to ask for and verify. `None` means each upstream's own host or IP address, and
    /// then no upstream is a Unix socket.
    pub server_name: Option<ServerName<'static>>,
    /// In place of `server_name`: where each request gives the name. Health checks, and requests
    /// that lack the value, use the upstream's own.
    pub server_name_from: Option<Value>,
    fingerprint: Fingerprint,
}

impl ClientTls {
    /// The name that `server_name_from` gives this request, if it gives a valid one.
    pub fn server_name_for(
        &self,
        request: &Request<'_>,
    ) -> Result<Option<ServerName<'static>>, NeedsBody> {
        let Some(value) = &self.server_name_from else {
            return Ok(None);
        };
        Ok(value
            .read(request, Algorithm::default())?
            .and_then(|bytes| {
                let name = host_name(&bytes);
                let name = str::from_utf8(&name).ok()?.trim_matches(['[', ']']);
                name.trim_end_matches('.').to_owned().try_into().ok()
            }))
    }

    /// With no `trusted` authorities, upstreams are not verified.
    pub(in crate::config) fn new(
        trusted: Option<Authorities>,
        identity: Option<CertifiedKey>,
        alpn: &str,
    ) -> Result<Self, Error> {
        let fingerprint = Fingerprint::new(identity.as_slice(), trusted.as_ref());
        let provider = Arc::new(default_provider());
        let algorithms = provider.signature_verification_algorithms;
        let builder =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let builder = match trusted {
            Some(trusted) => builder.with_root_certificates(trusted.roots),
            None => builder
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(Anyone(algorithms))),
        };
        let mut config = match identity {
            Some(identity) => {
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![alpn.into()];
        Ok(Self {
            config: Arc::new(config),
            server_name: None,
            server_name_from: None,
            fingerprint,
        })
    }
}

impl PartialEq for ClientTls {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
            && self.server_name == other.server_name
            && self.server_name_from == other.server_name_from
    }
}

impl fmt::Debug for ClientTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientTls")
            .field("server_name", &self.server_name)
            .finish_non_exhaustive()
    }
}

/// `verify = false`: any certificate will do, if the upstream holds its key.
#[derive(Debug)]
struct Anyone(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for Anyone {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = public_key(certificate)?;
        let key = webpki::RawPublicKeyEntity::try_from(&key)
            .map_err(|_| CertificateError::BadEncoding)?;
        // In TLS 1.2 a scheme does not name the curve, so it stands for several algorithms.
        let schemes = self
            .0
            .mapping
            .iter()
            .filter(|(scheme, _)| *scheme == signature.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|algorithm| {
            key.verify_signature(*algorithm, message, signature.signature())
                .is_ok()
        }) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(message, &public_key(certificate)?, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}

/// rustls would parse the whole certificate, and refuse one of version 1.
fn public_key<'a>(der: &'a CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'a>, Error> {
    Ok(certificate::public_key(der)
        .ok_or(CertificateError::BadEncoding)?
        .into())
}
