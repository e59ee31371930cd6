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
    /// `None` while sessions live in memory alone.
    pub store: Option<Store>,
    /// In file order.
    #[serde(default)]
    pub routes: Vec<Route>,
    #[serde(default)]
    pub certificates: Vec<Certificate>,
}

#[derive(Serialize, Deserialize)]
pub struct Certificate {
    /// Its file's path, or the host name that ACME gets it for.
    pub name: String,
    /// `file` or `acme`.
    pub source: String,
    pub hosts: Vec<String>,
    /// `missing`, `not_yet_valid`, `valid`, `expiring` or `expired`.
    pub state: String,
    pub starts: Option<String>,
    pub expires: Option<String>,
    /// Why ACME's latest attempt failed, if it did.
    pub error: Option<String>,
    pub next_attempt: Option<String>,
}

/// An empty list matches anything.
#[derive(Serialize, Deserialize)]
pub struct Route {
    pub hosts: Vec<String>,
    pub paths: Vec<String>,
    pub listeners: Vec<String>,
    /// The sources that it tests, but not their values, which may be secret.
    pub when: Vec<String>,
    /// For people.
    pub action: String,
}

/// Where sessions are kept, besides memory.
#[derive(Serialize, Deserialize)]
pub struct Store {
    /// `file` or `redis`.
    pub kind: String,
    pub up: bool,
    pub error: Option<String>,
    /// Those that share it, this one included.
    pub instances: u64,
    pub last_saved: Option<String>,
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
    /// `None` for a pool with no session table.
    pub sessions: Option<Sessions>,
    /// Responses that issued a session id which hashes to another upstream.
    #[serde(default)]
    pub misplaced: u64,
    /// Whether a cookie holds clients to their upstream.
    #[serde(default)]
    pub pin: bool,
    #[serde(default)]
    pub discovery_errors: Vec<DiscoveryError>,
    /// The latest upstreams to have left the pool.
    #[serde(default)]
    pub departed: Vec<Departed>,
}

/// A pool's session table, in this instance's memory.
#[derive(Serialize, Deserialize)]
pub struct Sessions {
    pub count: u64,
    pub max: u64,
    pub moved: u64,
    pub evicted: u64,
}

#[derive(Serialize, Deserialize)]
pub struct DiscoveryError {
    /// As `discover` gives it.
    pub source: String,
    pub error: String,
}

#[derive(Serialize, Deserialize)]
pub struct Departed {
    pub name: String,
    pub in_flight: u64,
    pub elsewhere: Option<Elsewhere>,
}

/// One upstream, summed over the other instances that share the store.
#[derive(Serialize, Deserialize)]
pub struct Elsewhere {
    /// A session counts once for each instance that knows it.
    pub sessions: u64,
    pub in_flight: u64,
    /// The instances that still give it new keys.
    pub serving: u64,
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
    /// Since its health changed, or it began or ceased to drain.
    #[serde(default)]
    pub state_seconds: f64,
    pub share: f64,
    pub in_flight: u64,
    /// Those of `in_flight` that wait under `max_requests`.
    #[serde(default)]
    pub queued: u64,
    pub requests: u64,
    /// Responses with a 5xx status.
    pub errors: u64,
    /// The total over `requests`.
    pub latency_seconds: f64,
    /// Since the last request arrived, if one has.
    pub idle_seconds: Option<f64>,
    /// Why it last failed, unless a health check has passed since.
    pub error: Option<String>,
    #[serde(default)]
    pub sessions: u64,
    /// Whether it gets no new keys, whatever its health.
    #[serde(default)]
    pub drain: bool,
    #[serde(default)]
    pub backup: bool,
    /// `None` without a session table, or while the store cannot tell.
    pub elsewhere: Option<Elsewhere>,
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
    /// Whether the session table knows the key.
    #[serde(default)]
    pub session: bool,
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
    /// The file that was read; `None` if the config comes from none.
    pub file: Option<String>,
    #[serde(default)]
    pub unavailable: Vec<Unavailable>,
}

/// An upstream that was down or still starting when a reload ended.
#[derive(Serialize, Deserialize)]
pub struct Unavailable {
    pub pool: String,
    pub upstream: String,
    pub state: String,
    pub error: Option<String>,
}

/// The body of every error response.
#[derive(Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: String,
    /// Each error that failed a reload or an upgrade.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub faults: Vec<String>,
}

impl Status {
    /// The pool of this name, or all if none is named.
    pub fn pools_named(&self, name: Option<&str>) -> Result<Vec<(&str, &Pool)>, String> {
        let all = self.pools.iter().map(|(name, pool)| (name.as_str(), pool));
        let chosen = Vec::from_iter(
            all.clone()
                .filter(|(each, _)| name.is_none_or(|name| name == *each)),
        );
        match name {
            Some(name) if chosen.is_empty() => {
                let names = Vec::from_iter(all.map(|(name, _)| name)).join(", ");
                Err(format!("no pool is named `{name}`; the proxy has {names}"))
            }
            _ => Ok(chosen),
        }
    }
}

impl Pool {
    pub fn upstream(&self, name: &str) -> Option<&Upstream> {
        self.upstreams.iter().find(|upstream| upstream.name == name)
    }
}
