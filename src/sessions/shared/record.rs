//! The store's keys and values. `docs/reference/session-store.md` describes them.

use std::fmt;

use crate::sessions::clock::Millis;
use crate::sessions::digest::Digest;
use crate::sessions::entries::Entries;
use crate::sessions::entry::{Claim, Rank};

pub fn key(prefix: &str, pool: &str, digest: Digest) -> String {
    format!("{prefix}:{pool}:{digest}")
}

pub fn changes_key(prefix: &str) -> String {
    format!("{prefix}:changes")
}

pub fn instances_key(prefix: &str) -> String {
    format!("{prefix}:instances")
}

pub fn encode(entries: &Entries, claim: Claim) -> String {
    let name = entries.names.text(claim.upstream).unwrap_or_default();
    format!("1 {} {name}", claim.rank.0)
}

/// `None` for a value of a later format, or of another program. Such a value is left alone.
pub fn decode(entries: &Entries, value: &[u8], now: Millis) -> Option<Claim> {
    let (rank, name) = str::from_utf8(value)
        .ok()?
        .strip_prefix("1 ")?
        .split_once(' ')?;
    Some(Claim {
        rank: Rank(rank.parse().ok()?),
        upstream: entries.names.intern(name, now)?,
    })
}

/// An entry of the stream by which instances hear that what they remember is out of date.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Moved(Digest, String),
    Removed(Digest, String),
    /// Too many to list.
    Everything,
    /// A place to start reading from.
    Nothing,
}

impl Change {
    /// A kind from a later release changes nothing here.
    pub fn parse(text: &str) -> Self {
        let mut words = text.splitn(4, ' ');
        let mut word = || words.next();
        match (word(), word(), word().and_then(Digest::parse), word()) {
            (Some("1"), Some("moved"), Some(digest), Some(pool)) => {
                Self::Moved(digest, pool.into())
            }
            (Some("1"), Some("removed"), Some(digest), Some(pool)) => {
                Self::Removed(digest, pool.into())
            }
            (Some("1"), Some("everything"), ..) => Self::Everything,
            _ => Self::Nothing,
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Moved(digest, pool) => write!(f, "1 moved {digest} {pool}"),
            Self::Removed(digest, pool) => write!(f, "1 removed {digest} {pool}"),
            Self::Everything => f.write_str("1 everything"),
            Self::Nothing => f.write_str("1 nothing"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sessions::tests::entries;

    const DIGEST: &str = "af1349b9f5f9a1a6a0404dea36dcc949";

    #[test]
    fn an_entry_keeps_its_recorded_form() {
        let entries = entries(10);
        let claim = decode(&entries, b"1 2147483648 web 1", 0).unwrap();
        assert_eq!(claim.rank, Rank::ISSUED);
        assert_eq!(entries.names.find("web 1"), Some(claim.upstream));
        assert_eq!(encode(&entries, claim), "1 2147483648 web 1");
        assert_eq!(
            key("ringway", "api", Digest::of(b"")),
            format!("ringway:api:{DIGEST}")
        );
        for other in [
            &b"2 1 a"[..],
            b"1 a",
            b"1 4294967296 a",
            b"1 1 ",
            b"1 1 \xff",
            b"",
        ] {
            assert_eq!(decode(&entries, other, 0), None);
        }
    }

    #[test]
    fn a_change_keeps_its_recorded_form() {
        let digest = Digest::of(b"");
        for (text, change) in [
            (
                format!("1 moved {DIGEST} my pool"),
                Change::Moved(digest, "my pool".into()),
            ),
            (
                format!("1 removed {DIGEST} api"),
                Change::Removed(digest, "api".into()),
            ),
            ("1 everything".into(), Change::Everything),
            ("1 nothing".into(), Change::Nothing),
        ] {
            assert_eq!((change.to_string(), Change::parse(&text)), (text, change));
        }
        assert_eq!(Change::parse("2 everything"), Change::Nothing);
    }
}
