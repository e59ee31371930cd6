//! What a scanner answers.

/// It may hold a secret, so it has `Debug` only in tests.
#[derive(PartialEq, Eq)]
#[cfg_attr(any(test, fuzzing), derive(Debug))]
pub enum Scan {
    /// Never empty.
    Found(Vec<u8>),
    Absent,
    /// The rest of the body will tell.
    More,
}

impl From<Option<Vec<u8>>> for Scan {
    fn from(found: Option<Vec<u8>>) -> Self {
        (found.filter(|bytes| !bytes.is_empty())).map_or(Self::Absent, Self::Found)
    }
}
