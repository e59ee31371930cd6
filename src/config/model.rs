//! The validated configuration, as the rest of the proxy sees it.
//!
//! Only the parser builds these types, so every default is filled in and every range and
//! cross-reference has been checked. `docs/reference/configuration.md` says what each setting does.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue, Method, Uri};
use ipnet::IpNet;

use super::{
    Address, CertificateFile, ClientTls, Discover, DiscoverService, HttpsRedirect, Issued, Route,
    Secret, ServerTls, Store, Warnings,
};
use crate::placement::{Algorithm, Member};
use crate::value::{Pattern, ResponseValue, Value};

/// What `"none"` stands for as a timeout. Any clock can still add it.
pub const NO_TIMEOUT: Duration = Duration::from_hours(30 * 365 * 24);

/// One whole configuration file.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// At least 1. `None` means the CPUs this process may use.
    pub workers: Option<usize>,
    /// IPv4 networks are never spelt as IPv4-mapped IPv6.
    pub trusted_proxies: Vec<IpNet>,
    pub shutdown_delay: Duration,
    pub shutdown_timeout: Duration,
    pub watch: bool,
    /// Never empty.
    pub listeners: Vec<Listener>,
    /// Set exactly when a listener has `acme`, and only in a build with the feature `acme`.
    pub acme: Option<Acme>,
    /// Those of the listeners and the pools, by path.
    pub certificates: BTreeMap<String, CertificateFile>,
    pub admin: Option<Admin>,
    pub log: Log,
    /// Only in a build with the feature `otlp`.
    pub tracing: Option<Tracing>,
    pub limits: Limits,
    /// Never empty, and in file order. No two without conditions share a host and a path.
    pub routes: Vec<Route>,
    /// Never empty, and sorted by name.
    pub pools: Vec<Arc<Pool>>,
    pub dns: Dns,
    pub store: Store,
    pub kubernetes: Kubernetes,
    pub uses: Uses,
    pub warnings: Warnings,
}

impl Config {
    pub fn pool_named(&self, name: &str) -> Option<&Arc<Pool>> {
        let found = self
            .pools
            .binary_search_by(|pool| pool.name.as_str().cmp(name));
        found.ok().map(|index| &self.pools[index])
    }
}

/// Which of the costly sources some value in the file reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Uses {
    pub request_id: bool,
    pub certificate: bool,
    pub body: bool,
}

/// A port that serves clients.
#[derive(Clone, Debug, PartialEq)]
pub struct Listener {
    /// `[::]` means every address, IPv4 included. Only port 0 may repeat among listeners.
    pub address: SocketAddr,
    pub proxy_protocol: bool,
    pub tls: Option<ServerTls>,
    /// The names to get certificates for: distinct, in lower case, and no wildcard. Only with
    /// `tls`, which may then have no certificate from a file.
    pub acme: Vec<String>,
    /// Only with `tls`, and in a build with the feature `http3`.
    pub http3: bool,
    /// Only without `tls`.
    pub https_redirect: Option<HttpsRedirect>,
    /// What routes know it by. Several listeners may share one.
    pub name: Option<String>,
    pub half_close: bool,
    pub title_case_headers: bool,
}

/// The authority that issues certificates, whose terms the user has agreed to.
#[derive(Clone, Debug, PartialEq)]
pub struct Acme {
    /// A folder, which may not exist yet.
    pub storage: PathBuf,
    /// Without `mailto:`.
    pub email: Option<String>,
    /// With the scheme `https`.
    pub directory: Uri,
    /// PEM text of the authorities to trust for `directory`. `None` means the system's.
    pub ca: Option<String>,
    /// Shared with each listener that has `acme`.
    pub issued: Issued,
}

/// The listener for the status page, metrics, readiness checks and commands.
#[derive(Clone, Debug, PartialEq)]
pub struct Admin {
    pub address: SocketAddr,
    /// Visible ASCII, so that it fits an `Authorization` header.
    pub token: Option<Secret>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Log {
    pub level: tracing::Level,
    pub format: LogFormat,
    pub access: AccessLog,
    pub access_format: AccessFormat,
    /// Further fields of each access log line, sorted by name. A name is ASCII letters, digits,
    /// `_`, `-` and `.`, and is not one of the line's own.
    pub fields: Vec<(String, Value)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessFormat {
    Text,
    Json,
    /// Apache's and nginx's.
    Combined,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AccessLog {
    Off,
    Stdout,
    File(PathBuf),
}

/// What is `None` here is left to the `OTEL_*` variables, and then to a default.
#[derive(Clone, Debug, PartialEq)]
pub struct Tracing {
    /// The receiver as written, with the scheme `http` or `https`.
    pub otlp: Option<Uri>,
    /// From 0 to 1.
    pub sample: Option<f64>,
    pub service: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Limits {
    /// At least 1. `None` means what the descriptor limit allows.
    pub max_connections: Option<usize>,
    /// 1 KiB to 1 MiB.
    pub max_header_size: usize,
    pub max_body_size: Option<u64>,
    /// How much of a body is read in search of a key. At most 64 MiB.
    pub max_peek_size: usize,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
}

/// Upstreams that share a set of keys.
#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    /// 1 to 255 bytes, with no control characters.
    pub name: String,
    /// Tried in order. With none, every request is keyless.
    pub key: Vec<Value>,
    pub keyless: Keyless,
    pub algorithm: Algorithm,
    pub protocol: Protocol,
    pub tls: Option<ClientTls>,
    /// Only with [`Protocol::Http1`].
    pub title_case_headers: bool,
    pub connect_timeout: Duration,
    /// This and the next may be [`NO_TIMEOUT`].
    pub response_timeout: Duration,
    pub stream_timeout: Duration,
    /// Further upstreams to try.
    pub retries: usize,
    /// The statuses that send an idempotent request on to the next upstream.
    pub retry_on: Vec<RangeInclusive<u16>>,
    /// In flight to one upstream. At least 1.
    pub max_requests: Option<usize>,
    /// How long a request may wait for its turn under `max_requests`. It may be zero.
    pub queue_timeout: Duration,
    /// The largest body that is read whole before it is sent. At most 1 GiB.
    pub buffer_requests: Option<usize>,
    /// When false, `ramp`, `load_bound`, `pin` and `sessions` are `None`.
    pub failover: bool,
    pub upstream_header: Option<HeaderName>,
    pub ramp: Option<Duration>,
    pub handoff: Option<Duration>,
    /// Finite and at least 1.
    pub load_bound: Option<f64>,
    pub replication: Option<Replication>,
    pub pin: Option<Pin>,
    /// Only with a `key`.
    pub sessions: Option<Sessions>,
    /// How long an upstream keeps draining after it is removed from the file or from discovery.
    pub linger: Option<Duration>,
    /// In file order, with distinct names. Empty only if `discover` or `services` is not.
    pub upstreams: Vec<Upstream>,
    pub discover: Vec<Discover>,
    /// Empty in a build without the feature `kubernetes`.
    pub services: Vec<DiscoverService>,
    pub health: Health,
}

impl Pool {
    /// Whether `next` takes other keys from requests. A source added at the end only places
    /// requests that had none.
    pub fn is_rekeyed_by(&self, next: &Self) -> bool {
        !next.key.starts_with(&self.key)
    }
}

/// What happens to a request in which no key source matched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keyless {
    Balance,
    Reject,
}

/// What a pool's upstreams speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Http1,
    Http2,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub member: Member,
    pub address: Address,
    pub drain: bool,
    /// It gets keys only while no other upstream is usable.
    pub backup: bool,
}

/// The table that remembers each key's upstream.
#[derive(Clone, Debug, PartialEq)]
pub struct Sessions {
    /// At least a second.
    pub idle: Duration,
    /// At least 1.
    pub max: usize,
    /// Further places where a response issues a key, beside the cookies and headers in `key`.
    pub learn: Vec<ResponseValue>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Replication {
    /// At least 2; the owner's counts as one.
    pub copies: usize,
    /// Never empty.
    pub methods: Vec<Method>,
}

/// The cookie that holds a client to its upstream. Every text here is safe in `Set-Cookie`.
#[derive(Clone, Debug, PartialEq)]
pub struct Pin {
    pub cookie: String,
    /// At least a second. `None` means until the browser closes.
    pub max_age: Option<Duration>,
    /// Never empty. The first signs; any may verify.
    pub secrets: Vec<Secret>,
    pub same_site: SameSite,
    pub path: String,
    pub domain: Option<String>,
    /// `None` means whenever the client came over TLS.
    pub secure: Option<bool>,
    /// Use extends `max_age`, which is then never `None`.
    pub renew: bool,
    pub partitioned: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SameSite {
    Lax,
    Strict,
    None,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Health {
    pub kind: CheckKind,
    /// What only [`CheckKind::Http`] uses.
    pub http: HttpCheck,
    /// Check this port instead of the upstream's own.
    pub port: Option<u16>,
    pub interval: Duration,
    pub timeout: Duration,
    /// At least 1.
    pub fall: u32,
    /// At least 1.
    pub rise: u32,
    pub all_down: AllDown,
}

/// How an upstream's health is checked.
#[derive(Clone, Debug, PartialEq)]
pub enum CheckKind {
    Tcp,
    Http {
        path: PathAndQuery,
        /// A valid authority. `None` means the upstream's own.
        host: Option<HeaderValue>,
        /// The statuses that pass. Never empty.
        expect: Vec<RangeInclusive<u16>>,
    },
    /// The standard gRPC health service; only with [`Protocol::Http2`].
    Grpc {
        /// Empty for the server as a whole.
        service: String,
    },
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct HttpCheck {
    pub method: Method,
    /// No name occurs twice, and none is `Host` or frames the message.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// Never with `HEAD`.
    pub expect_body: Option<Pattern>,
}

/// What happens when every upstream of a pool is down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AllDown {
    Try,
    Reject,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Dns {
    /// With none, the system's `resolv.conf` and hosts file.
    pub servers: Vec<SocketAddr>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Kubernetes {
    /// `None` means the pod's service account, and then the usual kubeconfig.
    pub kubeconfig: Option<PathBuf>,
}
