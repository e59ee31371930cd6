//! Throw-away certificates, and both ends of TLS.

use std::io;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::TlsConnector;

use super::{Conn, within};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

pub struct Identity {
    pub cert: rcgen::Certificate,
    pub key: KeyPair,
}

pub struct TlsClient(pub ClientConfig);

/// What a handshake settled.
pub struct Secured {
    pub conn: Conn,
    pub certificate: CertificateDer<'static>,
    pub alpn: Option<String>,
}

impl Authority {
    pub fn generate() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, "Test CA");
        let key = KeyPair::generate().expect("a key");
        Self(CertifiedIssuer::self_signed(params, key).expect("a CA"))
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate for these DNS names or IP addresses, good for servers and clients.
    pub fn issue(&self, names: &[&str]) -> Identity {
        let names: Vec<_> = names.iter().map(|name| name.to_string()).collect();
        let params = CertificateParams::new(names).expect("valid names");
        let key = KeyPair::generate().expect("a key");
        let cert = params.signed_by(&key, &self.0).expect("a certificate");
        Identity { cert, key }
    }

    fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).expect("a valid root");
        roots
    }
}

impl Identity {
    /// An upstream's settings. With `clients`, it requires a certificate from that authority.
    pub fn server(&self, alpn: &[&str], clients: Option<&Authority>) -> Arc<ServerConfig> {
        let verifier = match clients {
            Some(ca) => {
                WebPkiClientVerifier::builder_with_provider(ca.roots().into(), provider()).build()
            }
            None => Ok(WebPkiClientVerifier::no_client_auth()),
        };
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("the provider has them")
            .with_client_cert_verifier(verifier.expect("a verifier"))
            .with_single_cert(vec![self.cert.der().clone()], self.key_der())
            .expect("a matching key");
        config.alpn_protocols = protocols(alpn);
        Arc::new(config)
    }

    fn key_der(&self) -> PrivateKeyDer<'static> {
        PrivateKeyDer::Pkcs8(self.key.serialize_der().into())
    }
}

impl TlsClient {
    pub fn new(trusted: &Authority, alpn: &[&str], identity: Option<&Identity>) -> Self {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("the provider has them")
            .with_root_certificates(trusted.roots());
        let mut config = match identity {
            Some(me) => builder
                .with_client_auth_cert(vec![me.cert.der().clone()], me.key_der())
                .expect("a matching key"),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = protocols(alpn);
        config.resumption = rustls::client::Resumption::disabled();
        Self(config)
    }

    pub async fn secure(&self, conn: Conn, name: &str) -> Conn {
        let secured = self.handshake(conn, name).await;
        secured.expect("a TLS handshake").conn
    }

    pub async fn handshake(&self, conn: Conn, name: &str) -> io::Result<Secured> {
        let name = ServerName::try_from(name.to_owned()).expect("a server name");
        let connector = TlsConnector::from(Arc::new(self.0.clone()));
        let stream = within("a handshake", connector.connect(name, conn.into_io())).await?;
        let session = stream.get_ref().1;
        let alpn = session.alpn_protocol();
        Ok(Secured {
            certificate: session.peer_certificates().expect("a chain")[0].clone(),
            alpn: alpn.map(|alpn| String::from_utf8_lossy(alpn).into_owned()),
            conn: Conn::new(stream),
        })
    }
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

fn protocols(names: &[&str]) -> Vec<Vec<u8>> {
    names.iter().map(|name| name.as_bytes().to_vec()).collect()
}
