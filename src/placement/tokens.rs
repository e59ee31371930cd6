//! Cassandra's Murmur3Partitioner: members own the range that ends at each of their tokens.

use std::collections::HashMap;

use super::{
    Error, Key, Lookup, Member,
    points::{Point, Points},
};

pub(super) struct Tokens(pub(super) Points);

impl Tokens {
    pub(super) fn new(members: &[Member]) -> Self {
        let mut points = Vec::new();
        for (index, member) in members.iter().enumerate() {
            let tokens = member.tokens().iter();
            points.extend(tokens.map(|&token| Point::new(position(token), index)));
        }
        Self(Points::new(&points, members))
    }
}

impl Lookup for Tokens {
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        self.0.first(position(key.with_bytes(token)), usable)
    }

    fn memory(&self) -> usize {
        self.0.memory()
    }
}

pub(super) fn validate(members: &[Member], errors: &mut Vec<Error>) {
    let mut holders = HashMap::new();
    for (index, member) in members.iter().enumerate() {
        let name = member.name();
        if member.weight() > 1 {
            let message =
                format!("tokens alone decide the share of `{name}`: its weight must be 0 or 1");
            errors.push(Error::in_member(index, "weight", message));
        }
        if member.weight() > 0 && member.tokens().is_empty() {
            let message = format!("`{name}` lists no `tokens`, which algorithm `tokens` needs");
            errors.push(Error::in_member(index, "tokens", message));
        }
        for &token in member.tokens() {
            let message = match holders.insert(token, name) {
                None => continue,
                Some(holder) if holder == name => format!("`{name}` lists token {token} twice"),
                Some(holder) => format!("`{holder}` and `{name}` both list token {token}"),
            };
            errors.push(Error::in_member(index, "tokens", message));
        }
    }
}

/// Signed tokens in order on the unsigned circle.
fn position(token: i64) -> u64 {
    token.cast_unsigned() ^ (1 << 63)
}

/// MurmurHash3 with Cassandra's sign-extended tail.
///
/// Extending a byte's sign flips every higher byte of its word, so this is the standard hash of
/// an altered tail, except that the flips also reach past the key's end. No crate offers that.
fn token(key: &[u8]) -> i64 {
    const C1: u64 = 0x87C3_7B91_1142_53D5;
    const C2: u64 = 0x4CF5_AD43_2745_937F;
    let low = |word: u64| word.wrapping_mul(C1).rotate_left(31).wrapping_mul(C2);
    let high = |word: u64| word.wrapping_mul(C2).rotate_left(33).wrapping_mul(C1);
    let stir = |own: u64, other: u64, constant: u64| {
        own.wrapping_add(other)
            .wrapping_mul(5)
            .wrapping_add(constant)
    };

    let (blocks, tail) = key.as_chunks::<16>();
    let (mut a, mut b) = (0, 0);
    for &block in blocks {
        let block = u128::from_le_bytes(block);
        a = stir((a ^ low(block as u64)).rotate_left(27), b, 0x52DC_E729);
        b = stir(
            (b ^ high((block >> 64) as u64)).rotate_left(31),
            a,
            0x3849_5AB5,
        );
    }
    let mut words = [0; 2];
    for (index, &byte) in tail.iter().enumerate() {
        words[index / 8] ^= i64::from(byte.cast_signed()).cast_unsigned() << (index % 8 * 8);
    }
    a ^= low(words[0]) ^ key.len() as u64;
    b ^= high(words[1]) ^ key.len() as u64;
    a = a.wrapping_add(b);
    b = b.wrapping_add(a);
    match finish(a).wrapping_add(finish(b)).cast_signed() {
        i64::MIN => i64::MAX,
        token => token,
    }
}

fn finish(mut x: u64) -> u64 {
    x = (x ^ (x >> 33)).wrapping_mul(0xFF51_AFD7_ED55_8CCD);
    x = (x ^ (x >> 33)).wrapping_mul(0xC4CE_B9FE_1A85_EC53);
    x ^ (x >> 33)
}

#[cfg(test)]
mod tests {
    use super::{super::ring::murmur, token};

    #[test]
    fn tokens_are_cassandras() {
        assert_eq!(token(b"123"), -7_468_325_962_851_647_638);
        assert_eq!(token(&[0xFE; 8]), -8_927_430_733_708_461_935);
    }

    #[test]
    fn ascii_keys_hash_as_standard_murmur() {
        let text = b"the quick brown fox jumps over the lazy dog";
        for key in (0..text.len()).map(|length| &text[..length]) {
            assert_eq!(token(key), murmur(key).0.cast_signed());
        }
    }
}
