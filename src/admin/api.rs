//! The JSON that the admin listener and its commands exchange. Fields are only ever added.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// The most keys in one [`LocateRequest`].
pub const MAX_KEYS: usize = 1000;
/// The most upstreams named in one answer, over all its keys.
pub const MAX_LISTED: usize = 100_000;
/// The most bytes in a request's body.
pub const MAX_BODY: usize = 4 << 20;

/// The answer to `GET /status`. Times are RFC 3339, and counts are since start-up.
#[derive(Serialize, Deserialize)]
pub struct Status {
    pub generation: u64,
    pub version: String,
    pub ready: bool,
    pub uptime_seconds: f64,
    pub listeners: Vec<SocketAddr>,
    /// Open client connections.
    pub connections: u64,
    /// When the config in use was loaded.
    pub loaded: String,
    /// Why the latest reload failed; empty if it did not.
    pub reload_faults: Vec<String>,
    pub pools: BTreeMap<String, Pool>,
    /// Newest first.
    pub changes: Vec<Change>,
}

#[derive(Serialize, Deserialize)]
pub struct Pool {
    pub algorithm: String,
    pub key: Vec<String>,
    /// The largest share over its fair share.
    pub peak: f64,
    /// Requests that the proxy refused without choosing an upstream.
    pub unplaced: u64,
    pub latency: Vec<Bucket>,
    pub upstreams: Vec<Upstream>,
}

/// Requests that took longer than the previous bucket's bound, and at most this one's.
#[derive(Serialize, Deserialize)]
pub struct Bucket {
    pub up_to_seconds: Option<f64>,
    pub count: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Upstream {
    pub name: String,
    pub address: String,
    pub weight: u32,
    pub state: String,
    pub share: f64,
    pub in_flight: u64,
    pub requests: u64,
    /// Replies with a 5xx status.
    pub errors: u64,
    /// The total over `requests`.
    pub latency_seconds: f64,
    /// Since the last request arrived, if one has.
    pub idle_seconds: Option<f64>,
    /// Why it last failed, unless a probe has passed since.
    pub error: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Change {
    pub generation: u64,
    pub time: String,
    pub pool: String,
    pub cause: String,
    pub summary: String,
    pub moved: f64,
}

/// The body of `POST /locate`. With `key` the answer is one [`LocateResponse`]; with `keys`, a list.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LocateRequest {
    /// Needed only among several.
    pub pool: Option<String>,
    pub key: Option<String>,
    pub keys: Option<Vec<String>>,
    /// By default the pool's first.
    pub source: Option<String>,
    /// How many upstreams to list.
    pub replicas: Option<usize>,
}

/// Where a request with a key would go now, and why.
#[derive(Serialize, Deserialize)]
pub struct LocateResponse {
    pub key: String,
    pub pool: String,
    /// The owner, then its fallbacks. Empty if the request would be refused.
    pub upstreams: Vec<String>,
    pub source: String,
    /// As in the access log.
    pub key_digest: String,
    /// The upstreams that come before the owner in the key's preference list.
    pub passed_over: Vec<PassedOver>,
    /// For people.
    pub reason: String,
}

#[derive(Serialize, Deserialize)]
pub struct PassedOver {
    pub name: String,
    pub state: String,
}

/// The answer to a `POST /reload` that was accepted.
#[derive(Serialize, Deserialize)]
pub struct ReloadResponse {
    pub generation: u64,
    pub changes: Vec<String>,
}

/// The body of every error response.
#[derive(Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: String,
    /// Of a reload.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub faults: Vec<String>,
}
