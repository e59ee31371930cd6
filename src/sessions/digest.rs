//! What stands for a key in memory, in the file and in the store.

use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};

/// The first 128 bits of the key's BLAKE3 hash. It takes no secret, so instances agree on it with
/// nothing to configure, and an id cannot be had back from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Digest(pub [u8; 16]);

impl Digest {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        let mut bytes = [0; 16];
        bytes.copy_from_slice(&blake3::hash(key).as_bytes()[..16]);
        Self(bytes)
    }

    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        let number = u128::from_str_radix(text, 16).ok()?;
        (text.len() == 32).then(|| Self(number.to_be_bytes()))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl Hash for Digest {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u128(u128::from_ne_bytes(self.0));
    }
}

/// Spreads digests over a map's buckets. A client can compute digests, so they are mixed with a
/// random seed: otherwise it could pick keys that all share a bucket.
#[derive(Clone, Copy)]
pub struct Seeded(u64, u64);

impl Default for Seeded {
    fn default() -> Self {
        let random = RandomState::new();
        Self(random.hash_one(0), random.hash_one(1))
    }
}

impl BuildHasher for Seeded {
    type Hasher = Self;

    #[inline]
    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Seeded {
    #[inline]
    fn write_u128(&mut self, word: u128) {
        let product = u128::from(self.0 ^ word as u64) * u128::from(self.1 ^ (word >> 64) as u64);
        self.0 = product as u64 ^ (product >> 64) as u64;
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u128(byte.into()));
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Files and stores hold these, so they never change. The value is BLAKE3's own test vector.
    #[test]
    fn a_digest_is_the_start_of_the_blake3_hash() {
        let text = "af1349b9f5f9a1a6a0404dea36dcc949";
        assert_eq!(Digest::of(b"").to_string(), text);
        assert_eq!(Digest::parse(text), Some(Digest::of(b"")));
        assert_eq!(Digest::parse(&text[1..]), None);
    }
}
