//! The settings and limits that bear on connections and exchanges.

use std::time::Duration;

/// How long a shared connection of either protocol idles at most.
pub(super) const MAX_IDLE_TIME: Duration = Duration::from_secs(55);

#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub connect_timeout: Duration,
    pub response_timeout: Duration,
    pub stream_timeout: Duration,
    pub max_header_size: usize,
    pub title_case: bool,
}
