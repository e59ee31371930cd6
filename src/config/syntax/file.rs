//! Every key of the file, with its type, its default and the line that editors show for it.

use http::uri::PathAndQuery;
use http::{HeaderValue, Method};
use ipnet::IpNet;
use rustls::pki_types::ServerName;
use serde_json::{Value as Json, json};

use super::acme::{Acme, DomainName};
use super::quantity::{Delay, OrNone, Size, Time, Timeout};
use super::reader::{Field, List, Map, Node, Reader, Value};
use super::routes::Route;
use super::scalar::{Factor, FileName, Fraction, Int, SlotRanges, Token, Word};
use super::switch::{Switch, Toggle};
use super::table::{Key, Table, tables};
use super::url::Url;
use super::values::{BodyPattern, Computable};
use super::web::*;
use crate::config::address::Target;
use crate::config::text::Span;
use crate::config::{
    AccessFormat, AccessLog, AllDown, Keyless, LogFormat, Protocol, RedisNode, SameSite, Secret,
};
use crate::placement::Algorithm;
use crate::value::{self, ResponseValue};

/// In one pool, and in the whole file.
pub const MAX_UPSTREAMS: usize = 20_000;

tables! {
    struct File {
        /// The number of worker threads. By default, one for each CPU that this process may use. A reload cannot change it.
        workers: Int<1, 1024>,
        /// The addresses and networks whose X-Forwarded-* and PROXY protocol headers are trusted.
        trusted_proxies: List<IpNet, 10_000> = [],
        /// How long to keep accepting connections after SIGTERM, while /readyz already returns 503.
        shutdown_delay: Delay = "0s",
        /// How long open requests and tunnels may take to finish after shutdown_delay.
        shutdown_timeout: Delay = "25s",
        /// Reload automatically when this file's content changes.
        watch: bool = false,
        /// The ports that serve clients.
        listeners: List<Listener, 1000> = required,
        /// The certificate authority that issues automatic certificates, for listeners that set acme.
        acme: Acme,
        /// The admin listener, which serves the status page, metrics, readiness checks and commands. It is off without this table.
        admin: Admin,
        /// The proxy's own log and the access log.
        log: Log = {},
        /// OpenTelemetry tracing. It is off without this table.
        tracing: Tracing,
        /// Limits on client connections and requests.
        limits: Limits = {},
        /// Which requests go to which pool. May be left out when there is one pool.
        routes: List<Route, 20_000> = [],
        /// Named groups of upstream servers. Each request is sent to one upstream of its pool.
        pools: Map<Pool, 10_000> = required,
        /// How upstreams' host names are resolved.
        dns: Dns = {},
        /// Where sessions are stored. Without this table they are kept in memory, and survive a reload but not a restart.
        store: Store,
        /// How the Kubernetes API is reached.
        kubernetes: Kubernetes = {},
    }

    struct Listener {
        /// IP:PORT, or :PORT for every address. Port 0 picks a free port.
        address: ListenAddress = required,
        /// Require a PROXY protocol header, v1 or v2, and accept connections only from trusted_proxies.
        proxy_protocol: bool = false,
        /// Serve TLS. The certificate is chosen by SNI, and the first is the default.
        certificates: List<Certificate, 10_000>,
        /// Serve TLS with automatic certificates for these host names, from the certificate authority in [acme].
        acme: List<DomainName, 1000>,
        /// A PEM file of CA certificates. Clients must present a certificate that one of them signed (mutual TLS).
        client_ca: FileName,
        /// Also serve HTTP/3, on the same port over UDP, and announce it with Alt-Svc.
        http3: bool = false,
        /// Answer requests with a redirect to HTTPS: true, or a table of settings.
        redirect_to_https: Toggle<HttpsRedirect> = false,
        /// A name for routes to refer to. Several listeners may share one.
        name: Word,
        /// Still answer an HTTP/1 client that has closed its sending side of the connection. By default, that cancels the request.
        half_close: bool = false,
        /// Send header names as Title-Case, for old clients.
        title_case_headers: bool = false,
    }

    struct HttpsRedirect {
        /// The HTTPS port to redirect clients to.
        port: Int<1, 65_535> = 443,
        /// Path prefixes that are served without a redirect. They match whole segments.
        except: List<RoutePath, 64> = [],
    }

    struct Certificate {
        /// A PEM file with the certificate, then any intermediates.
        cert: FileName = required,
        /// A PEM file with its private key.
        key: FileName = required,
    }

    struct Admin {
        /// IP:PORT, or :PORT for every address.
        address: ListenAddress = "127.0.0.1:9901",
        /// The bearer token for /status, /locate, /reload and /upgrade. Without a token, they answer only clients on loopback.
        token: Secret,
    }

    struct Log {
        /// The lowest severity of message that is logged.
        level: tracing::Level = "info",
        /// The format of both logs.
        format: LogFormat = "text",
        /// Where the access log goes: "stdout", "off", or a file, which SIGHUP reopens.
        access: AccessLog = "stdout",
        /// The access log's format; "combined" is that of Apache and nginx. By default, the same as format.
        access_format: AccessFormat,
        /// Extra fields for each access log line, by name. Each is read from the request, such as "header:X-Tenant".
        fields: Map<value::Value, 32> = {},
    }

    struct Tracing {
        /// The URL of an OTLP/HTTP collector. By default, OTEL_EXPORTER_OTLP_ENDPOINT.
        otlp: Url,
        /// The share of requests to trace, among those that arrive without a sampling decision. By default, OTEL_TRACES_SAMPLER decides, or all are traced.
        sample: Fraction,
        /// The service's name. By default, OTEL_SERVICE_NAME, or "ringway".
        service: Word,
    }

    struct Limits {
        /// The maximum number of open client connections. By default, as many as the open file limit allows.
        max_connections: Int<1, 100_000_000>,
        /// The maximum size of a request's or a response's headers.
        max_header_size: Size<{ 1 << 10 }, { 1 << 20 }> = "64KiB",
        /// The maximum size of a request body. By default there is no limit.
        max_body_size: Size<1, { 1 << 60 }>,
        /// How much of a request body is read to find a key in it.
        max_peek_size: Size<1, { 64 << 20 }> = "1MiB",
        /// How long a client may take to send a request's headers.
        header_timeout: Timeout = "10s",
        /// How long a client's keep-alive connection may stay idle between requests.
        idle_timeout: Timeout = "75s",
    }

    struct Pool {
        /// Where to find the key that a request is hashed by. The first source that is present is used.
        key: List<value::Value, 16> = ["header:Session-ID", "ip"],
        /// What to do with a request that has no key: "balance" sends it to the least loaded upstream, and "reject" answers 400.
        keyless: Keyless = "balance",
        /// The hashing algorithm that maps keys to upstreams.
        algorithm: Algorithm = "ring",
        /// The number of virtual nodes on the ring for each unit of weight. Only for "ring".
        vnodes: Int<1, { 1 << 24 }> = 160,
        /// The number of ring positions tried for each key. More spread keys more evenly, and 1 is classic consistent hashing. Only for "ring".
        probes: Int<1, 1024> = 16,
        /// The HTTP version used with the upstreams. gRPC needs "http2".
        protocol: Protocol = "http1",
        /// Connect to upstreams over TLS: true, or a table of settings.
        tls: Switch<ClientTls>,
        /// Send header names as Title-Case, for old upstreams. Only for "http1".
        title_case_headers: bool = false,
        /// How long connecting to one upstream may take.
        connect_timeout: Timeout = "2s",
        /// How long to wait for the response headers after the request is sent, or "none".
        response_timeout: OrNone<Timeout> = "60s",
        /// How long a body or a tunnel may go without any data, or "none".
        stream_timeout: OrNone<Timeout> = "10m",
        /// How many other upstreams to try after a failure, when a retry is safe.
        retries: Int<0, 1000> = 10,
        /// The response statuses after which an idempotent request is retried on the next upstream.
        retry_on: List<Statuses, 64> = [],
        /// The maximum number of concurrent requests to one upstream. Further requests queue for that same upstream.
        max_requests: Int<1, 100_000_000>,
        /// How long a request may wait in the max_requests queue before it gets 503, or "none".
        queue_timeout: OrNone<Delay> = "5s",
        /// Buffer request bodies of up to this size, and send them with a Content-Length.
        buffer_requests: Size<1, { 1 << 30 }>,
        /// When false, a key whose owner is down gets 503, never another upstream.
        failover: bool = true,
        /// A response header that tells the client which upstream answered.
        upstream_header: EditableHeader,
        /// Slow start: how long a new upstream takes to receive its full share of keys.
        ramp: Delay,
        /// For this long after keys move, a request header tells the new upstream which one had the key before.
        handoff: Delay,
        /// Bounded loads, for caches: when an upstream is above this multiple of the mean load, its requests go to the next one.
        load_bound: Factor,
        /// Copy some requests to the next upstreams in the key's preference list.
        replication: Replication,
        /// Keep each client on its upstream with a signed cookie that ringway sets.
        pin: Pin,
        /// Remember each key's upstream, and learn the session ids that upstreams issue: true, or a table of settings.
        sessions: Toggle<Sessions> = false,
        /// How long an upstream keeps draining after it is removed from the file or from discovery.
        linger: Delay,
        /// The upstream servers. Each is an address or a table.
        upstreams: List<Entry, MAX_UPSTREAMS> = required,
        /// How upstreams' health is checked.
        health: Health = {},
    }

    struct Upstream {
        /// HOST:PORT, a URL with no path, or unix:PATH.
        address: Target,
        /// The upstream's identity, which decides its keys. By default its HOST:PORT.
        name: String,
        /// Discover upstreams instead of giving an address: HOST:PORT (one for each A or AAAA record), srv:NAME, or kubernetes:[NAMESPACE/]SERVICE[:PORT].
        discover: Lookup,
        /// Its share of the keys, relative to the other upstreams. With 0, it gets none.
        weight: Int<0, 1000> = 1,
        /// Send it no new keys. Its existing sessions, pinned clients and open streams stay.
        drain: bool = false,
        /// Use it only while no other upstream is available.
        backup: bool = false,
        /// Its server id. Only for "haproxy"; by default its position, from 1.
        id: Int<1, { u32::MAX }>,
        /// The slots it owns, such as "0-5460,9000". Only for "slots".
        slots: List<SlotRanges, 16_384>,
        /// The tokens it owns. Only for "tokens".
        tokens: List<Token, 65_536>,
    }

    struct ClientTls {
        /// A PEM file of CA certificates to trust instead of the system's.
        ca: FileName,
        /// The name to send in SNI and to verify. By default, each upstream's host. A table such as { from = "host" } reads it from the request.
        server_name: Computable<ServerName<'static>>,
        /// A PEM file with a client certificate to present.
        cert: FileName,
        /// A PEM file with that certificate's private key.
        key: FileName,
        /// When false, any certificate is accepted, so anyone on the network path can impersonate an upstream.
        verify: bool = true,
    }

    struct Replication {
        /// How many upstreams get the request, its owner included.
        copies: Int<2, 16> = 2,
        /// The methods to copy.
        methods: List<Method, 32> = ["PUT", "DELETE"],
    }

    struct Pin {
        /// The secret that signs the cookie. In a list, the first one signs, and all are accepted.
        secret: List<Secret, 8> = required,
        /// The cookie's name.
        cookie: CookieName = "ringway",
        /// How long the cookie lasts. By default, until the browser closes.
        max_age: Time<1000>,
        /// The cookie's SameSite attribute.
        same_site: SameSite = "lax",
        /// The cookie's Path attribute.
        path: CookiePath = "/",
        /// The cookie's Domain attribute.
        domain: CookieDomain,
        /// Whether the cookie is Secure. By default, when the client came over TLS.
        secure: bool,
        /// Renew the cookie while it is in use, so that only an idle client's expires.
        renew: bool = false,
        /// Give the cookie the Partitioned attribute, for a site that is embedded in others.
        partitioned: bool = false,
    }

    struct Sessions {
        /// A session is forgotten after being unused for this long. An open stream or tunnel counts as use.
        idle: Time<1000> = "1h",
        /// The maximum number of sessions in this instance's memory.
        max: Int<1, 1_000_000_000> = 1000000,
        /// Other places where a response may issue a session id: cookie:, header:, json: or body.
        learn: List<ResponseValue, 16> = [],
    }

    struct Store {
        /// For one instance: a file in which sessions survive restarts.
        file: FileName,
        /// For several instances: a Valkey or Redis URL, or a list of cluster nodes or sentinels.
        url: List<RedisNode, 64>,
        /// Treat the URLs as nodes of a cluster.
        cluster: bool = false,
        /// Treat the URLs as sentinels, and ask them for the primary of this name.
        sentinel: Word,
        /// The sentinels' own password. The one in the URLs is the primary's.
        sentinel_password: Secret,
        /// The prefix of every name that ringway writes to the store.
        prefix: Word = "ringway",
        /// How long a request may wait for the store.
        timeout: Timeout = "50ms",
        /// For rediss://, a PEM file of CA certificates to trust instead of the system's.
        ca: FileName,
    }

    struct Health {
        /// Check with a request for this path. Without it or grpc, the check is a TCP connect.
        path: PathAndQuery,
        /// The method of the health check's request.
        method: Method = "GET",
        /// The Host header of the health check's request. By default, the upstream's own host.
        host: HostHeader,
        /// Extra headers for the health check's request.
        headers: Map<HeaderValue, 64> = {},
        /// The response statuses that count as healthy.
        expect: List<Statuses, 64> = "200-399",
        /// A regex that the response's body must match.
        expect_body: BodyPattern,
        /// Check with the gRPC health service: true for the whole server, or a service's name.
        grpc: Switch<String>,
        /// Check this port instead of the upstream's own.
        port: Int<1, 65_535>,
        /// The time between checks.
        interval: Timeout = "2s",
        /// How long a check may take.
        timeout: Timeout = "1s",
        /// How many health checks or connections must fail in a row to mark an upstream down.
        fall: Int<1, 1_000_000> = 3,
        /// How many health checks must pass in a row to mark an upstream up again.
        rise: Int<1, 1_000_000> = 2,
        /// What to do when every upstream is down: "try" sends requests anyway, and "reject" answers 503.
        all_down: AllDown = "try",
    }

    struct Dns {
        /// Name servers to ask. By default, those in resolv.conf, after the hosts file.
        servers: List<DnsServer, 16> = [],
    }

    struct Kubernetes {
        /// A kubeconfig file. By default, the pod's service account, then the usual kubeconfig.
        kubeconfig: FileName,
    }
}

/// Where keys belong, to redirect one that is under the wrong heading.
const HOMES: &[(&str, &[Key])] = &[
    (
        "at the top of the file, above the first [table]",
        File::KEYS,
    ),
    ("under [pools.NAME]", Pool::KEYS),
    ("under [pools.NAME.health]", Health::KEYS),
    ("under [limits]", Limits::KEYS),
    ("under [log]", Log::KEYS),
    ("under [tracing]", Tracing::KEYS),
    ("under [[listeners]]", Listener::KEYS),
    ("under [[routes]]", Route::KEYS),
    ("in an entry of `upstreams`", Upstream::KEYS),
    ("under [pools.NAME.sessions]", Sessions::KEYS),
    ("under [store]", Store::KEYS),
    ("under [acme]", Acme::KEYS),
    ("under [kubernetes]", Kubernetes::KEYS),
];

/// Where a real key belongs, for one that was written under the wrong heading.
pub(super) fn home_of(name: &str) -> Option<String> {
    let mut homes = HOMES.iter();
    let (home, _) = homes.find(|(_, keys)| keys.iter().any(|key| key.name == name))?;
    Some(format!("it belongs {home}"))
}

/// An entry of `upstreams`.
pub enum Entry {
    Address(Target),
    Table(Box<Upstream>),
}

impl File {
    pub fn forget_slots(&mut self) {
        let pools = self.pools.value.iter_mut().flat_map(|pools| &mut pools.0);
        let lists = pools.filter_map(|(_, pool)| pool.value.as_mut()?.upstreams.value.as_mut());
        for entry in lists.flat_map(|list| &mut list.0) {
            if let Some(Entry::Table(upstream)) = &mut entry.value {
                upstream.slots = Field::absent(None);
            }
        }
    }
}

impl Listener {
    pub fn has_tls(&self) -> bool {
        self.certificates.is_present() || self.acme.is_present()
    }
}

impl Upstream {
    /// Where one of the keys that describe a single upstream is written, if it is.
    pub fn span_of(&self, key: &str) -> Option<Span> {
        match key {
            "address" => self.address.span.clone(),
            "name" => self.name.span.clone(),
            "weight" => self.weight.span.clone(),
            "id" => self.id.span.clone(),
            "slots" => self.slots.span.clone(),
            "tokens" => self.tokens.span.clone(),
            _ => None,
        }
    }
}

impl Value for Entry {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        match node.get_ref().is_table() {
            true => Upstream::read(node, reader).map(|table| Self::Table(Box::new(table))),
            false => Target::read(node, reader).map(Self::Address),
        }
    }

    fn schema() -> Json {
        json!({"anyOf": [Target::schema(), Upstream::schema()]})
    }
}
