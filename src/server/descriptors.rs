//! The process's limit on open descriptors.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// What Linux allows at most by default, for when the hard limit is "unlimited".
const CEILING: u64 = 1 << 20;

/// Raises the soft limit to the hard one. If that is refused, the old one serves.
pub fn raise_descriptor_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum.or(Some(CEILING)),
            maximum,
        },
    );
}

pub(super) fn limit() -> usize {
    usize::try_from(getrlimit(Resource::Nofile).current.unwrap_or(CEILING)).unwrap_or(usize::MAX)
}
