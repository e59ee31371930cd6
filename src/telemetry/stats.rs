//! The counters that workers write.
//!
//! Each worker has its own copy on its own cache lines, so counting needs neither a lock nor a
//! locked instruction. Readers add the copies up.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::StatusCode;

/// One `T` for each worker.
#[derive(Debug)]
pub struct Sharded<T>(Box<[Padded<T>]>);

impl<T: Default> Sharded<T> {
    pub fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| Padded::default()).collect())
    }
}

impl<T> Sharded<T> {
    /// The copy that only `worker` may write.
    pub fn of(&self, worker: usize) -> &T {
        &self.0[worker].0
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|padded| &padded.0)
    }

    /// One counter's total over all workers.
    pub fn sum(&self, counter: impl Fn(&T) -> &Counter) -> u64 {
        self.iter().map(|shard| counter(shard).get()).sum()
    }
}

/// Two lines, since processors fetch them in pairs.
#[derive(Debug, Default)]
#[repr(align(128))]
struct Padded<T>(T);

/// A number with one writer and any number of readers.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    pub fn increment(&self) {
        self.add(1);
    }

    pub fn decrement(&self) {
        self.set(self.get().saturating_sub(1));
    }
}

/// Declares an enum whose variants index an array of counters and label them in metrics.
macro_rules! labels {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident => $label:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$about])* $variant,)+ }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)+];

            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)+ }
            }
        }
    };
}

labels! {
    /// What decided a request's upstream.
    KeyKind {
        Header => "header",
        Cookie => "cookie",
        Ip => "ip",
        Query => "query",
        Path => "path",
        Uri => "uri",
        Host => "host",
        Pin => "pin",
        None => "none",
        Jwt => "jwt",
        Json => "json",
        Form => "form",
        Chat => "chat",
        Network => "network",
        Method => "method",
        Scheme => "scheme",
        Port => "port",
        RequestId => "request_id",
        Cert => "cert",
        Template => "template",
    }
}

labels! {
    /// Why a request was tried again, or was not.
    Retry {
        /// Nothing had been sent.
        Unsent => "unsent",
        /// A kept-alive connection turned out closed.
        Stale => "stale",
        /// An idempotent request had been sent.
        Replay => "replay",
        /// The response's status is in `retry_on`.
        Status => "status",
        /// A replay was due, but the budget was spent.
        Denied => "denied",
    }
}

labels! {
    /// What became of a copy that `replication` made.
    CopyOutcome {
        Delivered => "delivered",
        Failed => "failed",
        Dropped => "dropped",
    }
}

labels! {
    /// Why a client was turned away before any pool was chosen.
    Refusal {
        /// hyper's 400.
        Malformed => "malformed",
        /// hyper's 400 for a target that the `http` crate cannot hold.
        Target => "target",
        /// hyper's 414 and 431.
        HeadTooLarge => "head_too_large",
        HeaderTimeout => "header_timeout",
        /// Our own 400, 405 and 501.
        BadRequest => "bad_request",
        NoRoute => "no_route",
        MaxConnections => "max_connections",
        TlsHandshake => "tls_handshake",
        ProxyProtocol => "proxy_protocol",
        RateLimit => "rate_limit",
    }
}

labels! {
    /// What responses are compressed with, the preferred first. The label is HTTP's name for it.
    Encoding {
        Zstd => "zstd",
        Brotli => "br",
        Gzip => "gzip",
    }
}

/// What belongs to no pool. Lives as long as the process.
pub type ServerStats = Sharded<ServerCounters>;

#[derive(Debug, Default)]
pub struct ServerCounters {
    pub accepted: Counter,
    pub open: Counter,
    pub accept_errors: Counter,
    pub refusals: [Counter; Refusal::ALL.len()],
    /// Requests whose key found no room under a `rate_limit`.
    pub rate_limit_overflows: Counter,
    pub compression: [CompressionCounters; Encoding::ALL.len()],
    /// Responses left as they were, since their worker had no encoder to spare.
    pub compression_skips: Counter,
    pub http3: Http3Counters,
    /// Every response, with a pool or without.
    pub codes: CodeCounters,
}

#[derive(Debug, Default)]
pub struct Http3Counters {
    /// Connections past their handshake.
    pub open: Counter,
    pub requests: Counter,
    /// Retry packets sent.
    pub address_checks: Counter,
}

#[derive(Debug, Default)]
pub struct CompressionCounters {
    pub responses: Counter,
    pub bytes_in: Counter,
    pub bytes_out: Counter,
}

/// Lives as long as a pool of that name.
pub type PoolStats = Sharded<PoolCounters>;

#[derive(Debug, Default)]
pub struct PoolCounters {
    /// From the request headers to the response headers, whoever answered.
    pub latency: Histogram,
    pub keys: [Counter; KeyKind::ALL.len()],
    /// The proxy's own responses to requests for which no upstream was chosen.
    pub unplaced: StatusCounters,
    pub codes: CodeCounters,
    pub retries: [Counter; Retry::ALL.len()],
    pub spills: Counter,
    /// Responses that issued a key which the ring places on another upstream.
    pub misplaced: Counter,
    pub copies: [Counter; CopyOutcome::ALL.len()],
}

/// Lives as long as an upstream of that name in its pool.
pub type UpstreamStats = Sharded<UpstreamCounters>;

#[derive(Debug, Default)]
pub struct UpstreamCounters {
    /// Streams and tunnels count until they end.
    pub in_flight: Counter,
    /// Responses to requests that ended here, the proxy's own 502 and 504 included.
    pub responses: StatusCounters,
    /// The total latency of `responses`.
    pub latency_micros: Counter,
    /// When the last request arrived, on the [`uptime_millis`] clock; 0 if none has.
    pub last_request: Counter,
    /// Attempts that failed before the response headers.
    pub failures: Counter,
    /// Connections opened for requests.
    pub connections: Counter,
    /// Those of `in_flight` that wait under `max_requests`.
    pub queued: Counter,
    /// Requests that gave up waiting.
    pub queue_timeouts: Counter,
    /// Of bodies and tunnels, as they pass.
    pub sent_bytes: Counter,
    pub received_bytes: Counter,
}

/// Responses by status class: index 0 is 1xx.
#[derive(Debug, Default)]
pub struct StatusCounters(pub [Counter; 5]);

impl StatusCounters {
    pub fn count(&self, status: u16) {
        self.0[usize::from(status / 100).clamp(1, 5) - 1].increment();
    }
}

/// Responses by their exact status. A class gets its hundred counters when it is first seen.
#[derive(Debug, Default)]
pub struct CodeCounters([OnceLock<Box<[Counter; 100]>>; 9]);

impl CodeCounters {
    #[inline]
    pub fn count(&self, status: StatusCode) {
        // A `StatusCode` is from 100 to 999.
        let code = usize::from(status.as_u16());
        let new = || Box::new(std::array::from_fn(|_| Counter::default()));
        self.0[code / 100 - 1].get_or_init(new)[code % 100].increment();
    }

    /// The codes that have been seen, with their counts.
    pub fn seen(&self) -> impl Iterator<Item = (u16, u64)> {
        let classes = (1..).zip(&self.0);
        classes
            .filter_map(|(class, counters)| Some((100 * class..).zip(counters.get()?.iter())))
            .flatten()
            .map(|(code, counter)| (code, counter.get()))
            .filter(|&(_, count)| count > 0)
    }
}

#[derive(Debug, Default)]
pub struct Histogram {
    pub sum_micros: Counter,
    /// Not cumulative. The last bucket has no upper bound.
    pub buckets: [Counter; Self::BOUNDS_MICROS.len() + 1],
}

impl Histogram {
    pub const BOUNDS_MICROS: [u64; 16] = [
        500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
        2_500_000, 5_000_000, 10_000_000, 30_000_000, 60_000_000,
    ];

    pub fn record(&self, micros: u64) {
        self.sum_micros.add(micros);
        let bucket = Self::BOUNDS_MICROS
            .iter()
            .take_while(|&&bound| bound < micros)
            .count();
        self.buckets[bucket].increment();
    }
}

pub fn micros(duration: Duration) -> u64 {
    duration
        .as_secs()
        .wrapping_mul(1_000_000)
        .wrapping_add(u64::from(duration.subsec_micros()))
}

/// Milliseconds from the first call to `now`, counted from 1 so that 0 can mean "never".
pub fn uptime_millis(now: std::time::Instant) -> u64 {
    static START: OnceLock<std::time::Instant> = OnceLock::new();
    micros(now.saturating_duration_since(*START.get_or_init(|| now))) / 1000 + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_upper_bound() {
        let histogram = Histogram::default();
        for micros in [0, 500, 501, 60_000_001] {
            histogram.record(micros);
        }
        let counts: Vec<u64> = histogram.buckets.iter().map(Counter::get).collect();
        assert_eq!((counts[0], counts[1], counts[16]), (2, 1, 1));
    }

    #[test]
    fn statuses_past_599_count_as_server_errors() {
        let counters = StatusCounters::default();
        counters.count(999);
        assert_eq!(counters.0[4].get(), 1);
    }
}
