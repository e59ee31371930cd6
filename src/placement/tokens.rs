//! Cassandra's Murmur3Partitioner: members own the range that ends at each of their tokens.

use std::collections::HashMap;

use super::{
    Error, Key, Lookup, Member, murmur, point::Point, points::Points, validate::MAX_ERRORS,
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
            if errors.len() >= MAX_ERRORS {
                return;
            }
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

/// Cassandra keeps the least token for the ring's origin.
fn token(key: &[u8]) -> i64 {
    match murmur::cassandra(key) {
        i64::MIN => i64::MAX,
        token => token,
    }
}
