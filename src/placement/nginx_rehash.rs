//! nginx's `ip_hash` and plain `hash`: a remainder, hashed again while its member is unusable.

use std::net::IpAddr;

use super::{Key, Lookup, Member, weights::WeightedList};

/// How many hashes nginx tries. It then turns to round robin, and we to the following entries.
pub(super) const TRIES: u32 = 21;

const IP_HASH_PRIME: u64 = 6271;
const CRC_VALUES: u64 = 1 << 15;

pub(super) struct NginxRehash {
    pub(super) list: WeightedList,
    pub(super) hash: NginxHash,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum NginxHash {
    /// `ip_hash`.
    Ip,
    /// `hash KEY`.
    Crc,
}

impl NginxRehash {
    pub(super) fn new(members: &[Member], hash: NginxHash) -> Self {
        let list = WeightedList::new(members);
        Self { list, hash }
    }

    fn search(&self, key: &[u8], usable: &impl Fn(usize) -> bool) -> Option<usize> {
        let mut hash = self.hash.first(key);
        for retry in 1..TRIES {
            let member = self.list.at(hash)?;
            if usable(member) {
                return Some(member);
            }
            hash = self.hash.next(hash, retry, key);
        }
        self.list.first(hash, usable)
    }
}

impl Lookup for NginxRehash {
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        match (self.hash, key.as_address()) {
            (NginxHash::Ip, Some(IpAddr::V4(ip))) => self.search(&ip.octets()[..3], usable),
            (NginxHash::Ip, Some(IpAddr::V6(ip))) => self.search(&ip.octets(), usable),
            _ => key.with_bytes(|key| self.search(key, usable)),
        }
    }

    fn memory(&self) -> usize {
        self.list.memory()
    }
}

impl NginxHash {
    /// How many values a key's first hash can have.
    pub(super) fn values(self) -> u64 {
        match self {
            Self::Ip => IP_HASH_PRIME,
            Self::Crc => CRC_VALUES,
        }
    }

    fn first(self, key: &[u8]) -> u64 {
        match self {
            Self::Ip => ip_hash(89, key),
            Self::Crc => short_crc("", key),
        }
    }

    fn next(self, previous: u64, retry: u32, key: &[u8]) -> u64 {
        match self {
            Self::Ip => ip_hash(previous, key),
            Self::Crc => previous + short_crc(itoa::Buffer::new().format(retry), key),
        }
    }
}

fn ip_hash(seed: u64, key: &[u8]) -> u64 {
    (key.iter()).fold(seed, |hash, &byte| {
        (hash * 113 + u64::from(byte)) % IP_HASH_PRIME
    })
}

fn short_crc(prefix: &str, key: &[u8]) -> u64 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(prefix.as_bytes());
    hasher.update(key);
    u64::from(hasher.finalize() >> 16) % CRC_VALUES
}
