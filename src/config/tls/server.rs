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

use super::trust::{Authorities, Fingerprint};

/// A listener's TLS. Two are equal when they were built from the same file contents.
#[derive(Clone)]
pub struct ServerTls {
    /// Offers every HTTP version by ALPN, and resumes sessions by ticket.
    pub config: Arc<ServerConfig>,
    fingerprint: Fingerprint,
}

impl ServerTls {
    /// The first of `identities` is the default.
    pub(in crate::config) fn new(
        identities: Vec<CertifiedKey>,
        client_ca: Option<Authorities>,
    ) -> Result<Self, rustls::Error> {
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
            .with_cert_resolver(Arc::new(ByName::new(identities)));
        // A client that offers none of these is refused, and `curl --http1.0` offers only its own.
        config.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Vec::from).into();
        // The default session cache is one mutex for all workers. New ticket keys for each
        // configuration also mean that no session outlives the `client_ca` that admitted it.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.ticketer = Ticketer::new()?;
        Ok(Self {
            config: Arc::new(config),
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

/// Chooses by SNI: an exact name, then a wildcard, then the default.
#[derive(Debug)]
struct ByName {
    identities: Vec<Arc<CertifiedKey>>,
    /// Indices by DNS name. `*.a.test` is filed as `.a.test`.
    names: HashMap<String, Vec<usize>>,
}

impl ByName {
    fn new(identities: Vec<CertifiedKey>) -> Self {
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
        }
    }
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        // rustls has put the name in lower case.
        let exact = hello.server_name().map(|name| name.trim_end_matches('.'));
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
        usable.or(self.identities.first()).cloned()
    }
}
