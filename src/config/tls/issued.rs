//! What ACME has to show to clients at this moment.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use rustls::ServerConfig;
use rustls::sign::CertifiedKey;

const CHALLENGE_PATH: &str = "/.well-known/acme-challenge/";

/// The one part of a config that changes after loading, when the control thread stores to it.
///
/// Any two are equal, since a renewal changes no setting.
#[derive(Clone, Default)]
pub struct Issued(Arc<ArcSwap<Contents>>);

#[derive(Default)]
struct Contents {
    /// By host name.
    certificates: HashMap<String, Arc<CertifiedKey>>,
    challenge: Option<Challenge>,
}

/// The proof that the authority is about to ask for.
#[derive(Clone)]
#[cfg_attr(not(feature = "acme"), allow(dead_code))]
pub enum Challenge {
    Http {
        token: String,
        answer: Bytes,
    },
    TlsAlpn {
        name: String,
        config: Arc<ServerConfig>,
    },
}

impl Challenge {
    /// The ALPN name of TLS-ALPN-01.
    pub const PROTOCOL: &[u8] = b"acme-tls/1";
}

impl Issued {
    #[cfg(feature = "acme")]
    pub fn store(
        &self,
        certificates: HashMap<String, Arc<CertifiedKey>>,
        challenge: Option<Challenge>,
    ) {
        self.0.store(Arc::new(Contents {
            certificates,
            challenge,
        }));
    }

    /// The body for an HTTP-01 request to `target`, if that is our challenge.
    pub fn http_answer(&self, target: &str) -> Option<Bytes> {
        let asked = target.strip_prefix(CHALLENGE_PATH)?;
        match &self.0.load().challenge {
            Some(Challenge::Http { token, answer }) if token == asked => Some(answer.clone()),
            _ => None,
        }
    }

    /// The name under a TLS-ALPN-01 challenge, and the handshake that proves it.
    pub(super) fn tls_answer(&self) -> Option<(String, Arc<ServerConfig>)> {
        match &self.0.load().challenge {
            Some(Challenge::TlsAlpn { name, config }) => Some((name.clone(), config.clone())),
            _ => None,
        }
    }

    pub(super) fn certificate(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        self.0.load().certificates.get(name).cloned()
    }
}

impl PartialEq for Issued {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for Issued {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Issued").finish_non_exhaustive()
    }
}
