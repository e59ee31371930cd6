//! What a request is placed by: its pin, its key, or nothing.

use xxhash_rust::xxh64::xxh64;

use super::key::{self, RequestKey};
use super::pin::Pin;
use super::pool::Pool;
use crate::config::Keyless;
use crate::placement::Key;
use crate::telemetry::stats::KeyKind;
use crate::value::{Request, Value};

pub struct Affinity<'a> {
    pub kind: KeyKind,
    /// `None` if any upstream will do.
    pub key: Option<RequestKey<'a>>,
    /// The key is the client's address or network.
    pub is_address: bool,
    pub pin: Option<Pin>,
    /// The upstream that holds the client's session. It outranks the key unless it is down.
    pub preferred: Option<usize>,
}

impl<'a> Affinity<'a> {
    /// Any upstream will do.
    pub const NONE: Self = Self {
        kind: KeyKind::None,
        key: None,
        is_address: false,
        pin: None,
        preferred: None,
    };

    /// `None` if the pool refuses a request with no key. `connection` is a random number that
    /// the requests of one connection share, and `clock` gives Unix time.
    #[inline]
    pub fn read(
        pool: &Pool,
        values: &[Value],
        request: &Request<'a>,
        connection: u64,
        clock: impl Fn() -> u64,
    ) -> Option<Self> {
        if let Some(pin) = pool.pin(request.headers, clock) {
            return Some(Self {
                kind: KeyKind::Pin,
                key: Some(RequestKey::Seed(pin.seed)),
                pin: Some(pin),
                preferred: pin.upstream,
                ..Self::NONE
            });
        }
        match key::read(values, pool.config.algorithm, request) {
            Ok(Some(found)) => Some(Self {
                kind: found.kind,
                key: Some(found.key),
                is_address: pool.sessions.is_some() && values[found.index].is_address(),
                ..Self::NONE
            }),
            _ if pool.config.keyless == Keyless::Reject => None,
            _ => Some(Self {
                key: (pool.pins.as_ref())
                    .map(|_| RequestKey::Seed(first_seed(request, connection))),
                ..Self::NONE
            }),
        }
    }

    /// The key, if the request itself brought one.
    #[inline]
    pub fn own_key(&self) -> Option<Key<'_>> {
        match self.key.as_ref()? {
            RequestKey::Seed(_) => None,
            key => Some(key.key()),
        }
    }

    /// What a pin for this request is to fail over by.
    pub fn seed(&self) -> Option<[u8; 8]> {
        Some(match self.key.as_ref()? {
            RequestKey::Seed(seed) => *seed,
            key => hash(key.key(), 0),
        })
    }
}

/// What places a client's keyless requests until it has a pin, so that they agree.
pub fn first_seed(request: &Request<'_>, connection: u64) -> [u8; 8] {
    // A proxy in front sends many clients down one connection.
    hash(Key::address(request.client), connection)
}

fn hash(key: Key<'_>, salt: u64) -> [u8; 8] {
    key.with_bytes(|bytes| xxh64(bytes, salt)).to_be_bytes()
}
