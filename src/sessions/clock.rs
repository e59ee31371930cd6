//! The time that the table counts in.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

/// Monotonic milliseconds, of which an entry keeps 40 bits.
pub type Millis = u64;

/// Where the count starts. It leaves room below for sessions last used before the process began.
pub const START: Millis = 1 << 37;

#[inline]
pub fn now() -> Millis {
    static BEGAN: LazyLock<Instant> = LazyLock::new(Instant::now);
    START + millis(BEGAN.elapsed())
}

/// Spans past about four years count as that long, so that no sum of them overflows.
#[inline]
pub fn millis(span: Duration) -> Millis {
    (span.as_secs().min(START / 1000) * 1000) + Millis::from(span.subsec_millis())
}

pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
