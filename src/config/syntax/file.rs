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
        /// Worker threads. By default, the CPUs this process may use. A reload cannot change it.
        workers: Int<1, 1024>,
        /// Addresses and networks whose X-Forwarded-* headers and PROXY lines are believed.
        trusted_proxies: List<IpNet, 10_000> = [],
        /// How long to keep accepting after SIGTERM, while /readyz already says 503.
        shutdown_delay: Delay = "0s",
        /// How long open requests and tunnels may then take to finish.
        shutdown_timeout: Delay = "25s",
        /// Also reload when this file's content changes.
        watch: bool = false,
        /// The ports that serve clients.
        listeners: List<Listener, 1000> = required,
        /// The authority that issues certificates for listeners with acme.
        acme: Acme,
        /// The listener for probes, metrics and commands. Without this table there is none.
        admin: Admin,
        /// The proxy's own log and the access log.
        log: Log = {},
        /// OpenTelemetry traces. Without this table there are none.
        tracing: Tracing,
        /// Limits on clients.
        limits: Limits = {},
        /// Which requests go to which pool. May be left out when there is one pool.
        routes: List<Route, 20_000> = [],
        /// Groups of upstreams that share a set of keys, by name.
        pools: Map<Pool, 10_000> = required,
        /// How upstreams' host names are resolved.
        dns: Dns = {},
        /// Where sessions are kept. Without this table they live in memory, and survive reloads.
        store: Store,
        /// How the Kubernetes API is reached.
        kubernetes: Kubernetes = {},
    }

    struct Listener {
        /// IP:PORT, or :PORT for every address. Port 0 picks a free port.
        address: ListenAddress = required,
        /// Expect a PROXY protocol header, v1 or v2, from peers in trusted_proxies.
        proxy_protocol: bool = false,
        /// Serve TLS. The certificate is chosen by SNI, and the first is the default.
        certificates: List<Certificate, 10_000>,
        /// Serve TLS with certificates for these names, which are issued and renewed as [acme] says.
        acme: List<DomainName, 1000>,
        /// A PEM file of authorities. Clients must present a certificate that one of them signed.
        client_ca: FileName,
        /// Also serve HTTP/3, on the same port over UDP, and announce it with Alt-Svc.
        http3: bool = false,
        /// Answer requests with a redirect to HTTPS: true, or a table of settings.
        redirect_to_https: Toggle<HttpsRedirect> = false,
        /// A name for routes to refer to. Several listeners may share one.
        name: Word,
        /// Answer an HTTP/1 client that has closed its sending half, in place of taking it for gone.
        half_close: bool = false,
        /// Send header names as Title-Case, for old clients.
        title_case_headers: bool = false,
    }

    struct HttpsRedirect {
        /// The port on which clients find HTTPS.
        port: Int<1, 65_535> = 443,
        /// Prefixes of whole path segments that are served without a redirect.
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
        /// The bearer token for /status, /locate and /reload. Without one, only loopback may ask.
        token: Secret,
    }

    struct Log {
        /// The least severe messages to write.
        level: tracing::Level = "info",
        /// The format of both logs.
        format: LogFormat = "text",
        /// Where the access log goes: "stdout", "off", or a file, which SIGHUP reopens.
        access: AccessLog = "stdout",
        /// The access log's format, where "combined" is Apache's and nginx's. By default, as format.
        access_format: AccessFormat,
        /// Further fields for each access log line, by name. Each is a value of the request.
        fields: Map<value::Value, 32> = {},
    }

    struct Tracing {
        /// The URL of a receiver of OTLP over HTTP. By default, OTEL_EXPORTER_OTLP_ENDPOINT.
        otlp: Url,
        /// The share to trace of requests that arrive with no decision. By default, as OTEL_TRACES_SAMPLER says, or all.
        sample: Fraction,
        /// The service's name. By default, OTEL_SERVICE_NAME, or "ringway".
        service: Word,
    }

    struct Limits {
        /// Client connections at once. By default, what the descriptor limit allows.
        max_connections: Int<1, 100_000_000>,
        /// The largest size of a request's or a response's headers.
        max_header_size: Size<{ 1 << 10 }, { 1 << 20 }> = "64KiB",
        /// The largest request body. By default there is no limit.
        max_body_size: Size<1, { 1 << 60 }>,
        /// How much of a request body is read in search of a key.
        max_peek_size: Size<1, { 64 << 20 }> = "1MiB",
        /// How long a client may take to send a request's headers.
        header_timeout: Timeout = "10s",
        /// How long a client's connection may wait between requests.
        idle_timeout: Timeout = "75s",
    }

    struct Pool {
        /// Where to look for a request's key. The first value that is present wins.
        key: List<value::Value, 16> = ["header:Session-ID", "ip"],
        /// What a request with no key gets: the least loaded upstream, or 400.
        keyless: Keyless = "balance",
        /// How keys are mapped to upstreams.
        algorithm: Algorithm = "ring",
        /// Ring points for each unit of weight. Only for "ring".
        vnodes: Int<1, { 1 << 24 }> = 160,
        /// Ring positions for each key; 1 is the textbook ring. Only for "ring".
        probes: Int<1, 1024> = 16,
        /// What the upstreams speak. gRPC needs "http2".
        protocol: Protocol = "http1",
        /// Connect to upstreams over TLS: true, or a table of settings.
        tls: Switch<ClientTls>,
        /// Send header names as Title-Case, for old upstreams. Only for "http1".
        title_case_headers: bool = false,
        /// How long connecting to one upstream may take.
        connect_timeout: Timeout = "2s",
        /// How long from the request being sent to the response's headers, or "none".
        response_timeout: OrNone<Timeout> = "60s",
        /// How long a body or a tunnel may be silent, or "none".
        stream_timeout: OrNone<Timeout> = "10m",
        /// Further upstreams to try, where that is safe.
        retries: Int<0, 1000> = 10,
        /// Statuses that send an idempotent request on to the next upstream.
        retry_on: List<Statuses, 64> = [],
        /// Requests in flight to one upstream. More wait in order, and keep their upstream.
        max_requests: Int<1, 100_000_000>,
        /// How long a request may wait under max_requests before it gets 503, or "none".
        queue_timeout: OrNone<Delay> = "5s",
        /// Read a request body of up to this size whole, and send it with a length.
        buffer_requests: Size<1, { 1 << 30 }>,
        /// When false, a key whose owner is down gets 503, never another upstream.
        failover: bool = true,
        /// A response header that tells the client which upstream answered.
        upstream_header: EditableHeader,
        /// How long a joining upstream takes to get all of its keys.
        ramp: Delay,
        /// How long after a change to tell a key's new owner who had it before.
        handoff: Delay,
        /// Spill requests from an upstream above this multiple of the mean load. For caches.
        load_bound: Factor,
        /// Copy some requests to the next upstreams in the key's preference list.
        replication: Replication,
        /// Hold each client to its upstream with a signed cookie.
        pin: Pin,
        /// Remember each key's upstream, and learn the ids that upstreams issue: true, or a table.
        sessions: Toggle<Sessions> = false,
        /// How long an upstream that leaves the file or discovery drains first.
        linger: Delay,
        /// The upstreams, each an address or a table.
        upstreams: List<Entry, MAX_UPSTREAMS> = required,
        /// How upstreams' health is checked.
        health: Health = {},
    }

    struct Upstream {
        /// HOST:PORT, a URL with no path, or unix:PATH.
        address: Target,
        /// The upstream's identity, which decides its keys. By default its HOST:PORT.
        name: String,
        /// In place of address: HOST:PORT for one upstream for each A or AAAA record, srv:NAME, or kubernetes:[NAMESPACE/]SERVICE[:PORT].
        discover: Lookup,
        /// Its share of keys, beside the others'. 0 owns none.
        weight: Int<0, 1000> = 1,
        /// Keep pinned sessions and open streams, but send nothing new.
        drain: bool = false,
        /// Get keys only while no other upstream is usable.
        backup: bool = false,
        /// Its server id. Only for "haproxy"; by default its position, from 1.
        id: Int<1, { u32::MAX }>,
        /// The slots it owns, such as "0-5460,9000". Only for "slots".
        slots: List<SlotRanges, 16_384>,
        /// The tokens it owns. Only for "tokens".
        tokens: List<Token, 65_536>,
    }

    struct ClientTls {
        /// A PEM file of authorities to trust, in place of the system's.
        ca: FileName,
        /// The name to ask for and verify. By default, each upstream's host. A table is a value of the request.
        server_name: Computable<ServerName<'static>>,
        /// A PEM file with a client certificate to present.
        cert: FileName,
        /// A PEM file with that certificate's private key.
        key: FileName,
        /// When false, any certificate is accepted, so anyone on the path can pose as an upstream.
        verify: bool = true,
    }

    struct Replication {
        /// How many upstreams get the request, its owner included.
        copies: Int<2, 16> = 2,
        /// The methods to copy.
        methods: List<Method, 32> = ["PUT", "DELETE"],
    }

    struct Pin {
        /// What signs the cookie. With a list, the first signs and any verifies.
        secret: List<Secret, 8> = required,
        /// The cookie's name.
        cookie: CookieName = "ringway",
        /// How long a pin holds. By default, until the browser closes.
        max_age: Time<1000>,
        /// The cookie's SameSite attribute.
        same_site: SameSite = "lax",
        /// The cookie's Path attribute.
        path: CookiePath = "/",
        /// The cookie's Domain attribute.
        domain: CookieDomain,
        /// Whether the cookie is Secure. By default, when the client came over TLS.
        secure: bool,
        /// Let use extend max_age.
        renew: bool = false,
        /// Give the cookie the Partitioned attribute, for a site that is embedded in others.
        partitioned: bool = false,
    }

    struct Sessions {
        /// A session is forgotten after this long unused. An open stream or tunnel is use.
        idle: Time<1000> = "1h",
        /// The most sessions in this instance's memory.
        max: Int<1, 1_000_000_000> = 1000000,
        /// Further places where a response issues a key: cookie:, header:, json: or body.
        learn: List<ResponseValue, 16> = [],
    }

    struct Store {
        /// For one instance: a file in which sessions survive restarts.
        file: FileName,
        /// For several instances: a Valkey or Redis URL, or a list of cluster nodes or sentinels.
        url: List<RedisNode, 64>,
        /// The URLs are nodes of a cluster.
        cluster: bool = false,
        /// The URLs are sentinels, which know the primary by this name.
        sentinel: Word,
        /// The sentinels' own password. The one in the URLs is the primary's.
        sentinel_password: Secret,
        /// What the name of every entry starts with.
        prefix: Word = "ringway",
        /// How long a request may wait for the store.
        timeout: Timeout = "50ms",
        /// For rediss://, a PEM file of authorities to trust in place of the system's.
        ca: FileName,
    }

    struct Health {
        /// Check with a request for this path. Without it or grpc, the check is a TCP connect.
        path: PathAndQuery,
        /// The method of that request.
        method: Method = "GET",
        /// Its Host. By default, the upstream's own.
        host: HostHeader,
        /// Its further headers.
        headers: Map<HeaderValue, 64> = {},
        /// The statuses that pass.
        expect: List<Statuses, 64> = "200-399",
        /// A regex that the response's body must match.
        expect_body: BodyPattern,
        /// Check with the gRPC health service: true for the whole server, or a service's name.
        grpc: Switch<String>,
        /// Check this port in place of the upstream's own.
        port: Int<1, 65_535>,
        /// The time between checks.
        interval: Timeout = "2s",
        /// How long a check may take.
        timeout: Timeout = "1s",
        /// Failures in a row, of checks or of requests' connections, that take an upstream down.
        fall: Int<1, 1_000_000> = 3,
        /// Checks in a row that must pass to bring it back.
        rise: Int<1, 1_000_000> = 2,
        /// With every upstream down: try them anyway, or answer 503.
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
