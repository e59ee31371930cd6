//! Why members cannot be placed.

use std::fmt;

/// An error in the members or the algorithm's settings.
///
/// ```
/// use ringway::placement::{Algorithm, Member, Placement};
///
/// let error = Placement::new(Algorithm::default(), &["a", "a"].map(Member::new)).unwrap_err();
/// assert_eq!(error.member(), Some(1));
/// assert_eq!(error.to_string(), "two upstreams are named `a`");
/// ```
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Error {
    member: Option<usize>,
    field: &'static str,
    message: String,
}

impl Error {
    /// The index of the member that has the error, unless the error is about the whole pool.
    pub fn member(&self) -> Option<usize> {
        self.member
    }

    /// The config key that is wrong: the member's `name`, `weight`, `id`, `slots` or `tokens`, or with
    /// no member the pool's `vnodes`, `probes` or `upstreams`.
    pub(crate) fn field(&self) -> &'static str {
        self.field
    }

    pub(super) fn in_member(member: usize, field: &'static str, message: String) -> Self {
        Self {
            member: Some(member),
            field,
            message,
        }
    }

    pub(super) fn in_pool(field: &'static str, message: String) -> Self {
        Self {
            member: None,
            field,
            message,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
