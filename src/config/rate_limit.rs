//! A route's `rate_limit`.

use std::time::Duration;

use crate::value::Value;

#[derive(Clone, Debug, PartialEq)]
pub struct RateLimit {
    /// Tried in order. The requests that have none of them share one allowance.
    pub by: Vec<Value>,
    /// Requests a second; above 0, and at most [`Self::MAX_RATE`].
    pub rate: f64,
    /// At least 1, and earned back within [`Self::MAX_REFILL`].
    pub burst: u32,
}

impl RateLimit {
    pub const MAX_RATE: f64 = 1e6;
    pub const MAX_REFILL: Duration = Duration::from_hours(400 * 24);
}
