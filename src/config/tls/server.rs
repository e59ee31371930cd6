//! A listener's side: which certificate to show, and whose to accept.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::{Ticketer, default_provider};
use rustls::server::{
    ClientHello, NoServerSessionStorage, ResolvesServerCert, WebPkiClientVerifier,
};
use rustls::sign::CertifiedKey;

use super::issued::{Challenge, Issued};
use super::trust::{Authorities, Fingerprint};

/// A listener's TLS. Two are equal when they were built from the same file contents.
#[derive(Clone)]
pub struct ServerTls {
    /// Offers every HTTP version by ALPN, and resumes sessions by ticket.
    pub config: Arc<ServerConfig>,
    /// Only if the listener has `acme`.
    issued: Option<Issued>,
    fingerprint: Fingerprint,
}

impl ServerTls {
    /// Whether the next client may be an authority that asks for TLS-ALPN-01's proof.
    pub fn has_challenge(&self) -> bool {
        self.issued.as_ref().and_then(Issued::tls_answer).is_some()
    }

    /// The handshake that gives that proof, if `hello` asks for it and nothing else.
    pub fn challenge_for(&self, hello: &ClientHello<'_>) -> Option<Arc<ServerConfig>> {
        let (name, config) = self.issued.as_ref()?.tls_answer()?;
        (hello.server_name()? == name && hello.alpn()?.eq([Challenge::PROTOCOL])).then_some(config)
    }

    /// The default is the first of `identities`, or else what is `issued` for the first of `acme`.
    pub(in crate::config) fn new(
        identities: Vec<CertifiedKey>,
        (acme, issued): (Vec<String>, &Issued),
        client_ca: Option<Authorities>,
    ) -> Result<Self, rustls::Error> {
        let issued = (!acme.is_empty()).then(|| issued.clone());
        let fingerprint = Fingerprint::new(&identities, client_ca.as_ref());
        let provider = Arc::new(default_provider());
        let verifier = match client_ca {
            Some(ca) => WebPkiClientVerifier::builder_with_provider(ca.roots, provider.clone())
                .build()
                .map_err(|error| rustls::Error::General(error.to_string()))?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(ByName::new(identities, acme, issued.clone())));
        // A client that offers none of these is refused, and `curl --http1.0` offers only its own.
        config.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Vec::from).into();
        // The default session cache is one mutex for all workers. New ticket keys for each
        // configuration also mean that no session outlives the `client_ca` that admitted it.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.ticketer = Ticketer::new()?;
        Ok(Self {
            config: Arc::new(config),
            issued,
            fingerprint,
        })
    }
}

impl PartialEq for ServerTls {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }
}

impl fmt::Debug for ServerTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerTls").finish_non_exhaustive()
    }
}

/// Chooses by SNI: ACME's certificate, then a file's exact name, then a wildcard, then the default.
#[derive(Debug)]
struct ByName {
    identities: Vec<Arc<CertifiedKey>>,
    /// Indices by DNS name. `*.a.test` is filed as `.a.test`.
    names: HashMap<String, Vec<usize>>,
    /// Of what is `issued`, the names that this listener serves.
    acme: Vec<String>,
    issued: Option<Issued>,
}

impl ByName {
    fn new(identities: Vec<CertifiedKey>, acme: Vec<String>, issued: Option<Issued>) -> Self {
        let mut names: HashMap<_, Vec<_>> = HashMap::new();
        for (index, identity) in identities.iter().enumerate() {
            let leaf = identity.cert.first().map(webpki::EndEntityCert::try_from);
            for name in leaf
                .iter()
                .flatten()
                .flat_map(|leaf| leaf.valid_dns_names())
            {
                let name = name.trim_start_matches('*').to_ascii_lowercase();
                names.entry(name).or_default().push(index);
            }
        }
        Self {
            identities: identities.into_iter().map(Arc::new).collect(),
            names,
            acme,
            issued,
        }
    }

    fn issued(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        self.issued.as_ref()?.certificate(name)
    }
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        // rustls has put the name in lower case.
        let exact = hello.server_name().map(|name| name.trim_end_matches('.'));
        let acme = exact.filter(|&name| self.acme.iter().any(|ours| ours == name));
        if let Some(issued) = acme.and_then(|name| self.issued(name)) {
            return Some(issued);
        }
        let wildcard = exact.and_then(|name| Some(&name[name.find('.')?..]));
        let named = [exact, wildcard]
            .into_iter()
            .flatten()
            .filter_map(|name| self.names.get(name));
        // One name may have an ECDSA certificate and, for older clients, an RSA one.
        let mut candidates = named.flatten().map(|&index| &self.identities[index]);
        let usable = candidates.find(|identity| {
            identity
                .key
                .choose_scheme(hello.signature_schemes())
                .is_some()
        });
        let file = usable.or(self.identities.first()).cloned();
        // A name that still waits for its own is not given another's.
        file.or_else(|| self.issued(acme.or(self.acme.first().map(String::as_str))?))
    }
}
