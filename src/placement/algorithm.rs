//! The choice of algorithm.

use std::fmt;

/// How keys are mapped to members. The default is a ring with 160 virtual nodes and 16 probes.
///
/// An algorithm's results never change between releases. `docs/reference/algorithm-spec.md` specifies each.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum Algorithm {
    /// A MurmurHash3 ring on which the nearest point to any of a key's positions wins.
    Ring {
        /// Points for each unit of a member's weight, at least 1.
        vnodes: u32,
        /// Positions for each key, 1 to 1,024. More are more even; 1 is the textbook ring.
        probes: u32,
    },
    /// nginx's `hash KEY consistent`.
    Nginx,
    /// HAProxy's `hash-type consistent`, which places members by [id](super::Member::with_id).
    Haproxy,
    /// Envoy's `RING_HASH`.
    EnvoyRing,
    /// Maglev, as Envoy builds it.
    Maglev,
    /// Highest random weight; at equal weights, Caddy's hash policies.
    Rendezvous,
    /// libmemcached's weighted ketama.
    Ketama,
    /// Redis Cluster's 16,384 [slots](super::Member::with_slots).
    Slots,
    /// Cassandra's Murmur3Partitioner, over the members' [tokens](super::Member::with_tokens).
    Tokens,
    /// `hash % n`, which moves nearly every key when `n` changes.
    Modulo,
    /// nginx's `ip_hash`, which places an IPv4 [address](super::Key::address) by its /24 network.
    NginxIpHash,
    /// nginx's `hash KEY` without `consistent`.
    NginxModulo,
    /// HAProxy's `hash-type map-based`, its default.
    HaproxyMap,
}

impl Algorithm {
    pub(crate) const DEFAULT_VNODES: u32 = 160;
    pub(crate) const DEFAULT_PROBES: u32 = 16;

    /// Every algorithm, the default first.
    pub(crate) const ALL: [Self; 13] = [
        Self::Ring {
            vnodes: Self::DEFAULT_VNODES,
            probes: Self::DEFAULT_PROBES,
        },
        Self::Nginx,
        Self::Haproxy,
        Self::EnvoyRing,
        Self::Maglev,
        Self::Rendezvous,
        Self::Ketama,
        Self::Slots,
        Self::Tokens,
        Self::Modulo,
        Self::NginxIpHash,
        Self::NginxModulo,
        Self::HaproxyMap,
    ];

    /// The value of `algorithm` that selects this one in a config file.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Ring { .. } => "ring",
            Self::Nginx => "nginx",
            Self::Haproxy => "haproxy",
            Self::EnvoyRing => "envoy-ring",
            Self::Maglev => "maglev",
            Self::Rendezvous => "rendezvous",
            Self::Ketama => "ketama",
            Self::Slots => "slots",
            Self::Tokens => "tokens",
            Self::Modulo => "modulo",
            Self::NginxIpHash => "nginx-ip-hash",
            Self::NginxModulo => "nginx-modulo",
            Self::HaproxyMap => "haproxy-map",
        }
    }

    /// Whether the table is built over the healthy members alone, as its original's is.
    pub(crate) const fn rebuilds(self) -> bool {
        self.is_envoys() || matches!(self, Self::HaproxyMap)
    }

    /// Whether an address is placed by its bits, and not by its text.
    pub(crate) const fn hashes_address_bits(self) -> bool {
        self.is_haproxys() || matches!(self, Self::NginxIpHash)
    }

    /// Whether a key from the path is percent-decoded.
    pub(crate) const fn decodes_path(self) -> bool {
        !self.is_haproxys() && !self.is_envoys()
    }

    /// Whether a key from the query is percent-decoded.
    pub(crate) const fn decodes_query(self) -> bool {
        self.decodes_path() && !matches!(self, Self::Nginx | Self::NginxIpHash | Self::NginxModulo)
    }

    /// Whether a key from a cookie loses its enclosing double quotes.
    pub(crate) const fn unquotes_cookies(self) -> bool {
        self.is_envoys()
    }

    const fn is_haproxys(self) -> bool {
        matches!(self, Self::Haproxy | Self::HaproxyMap)
    }

    const fn is_envoys(self) -> bool {
        matches!(self, Self::EnvoyRing | Self::Maglev)
    }
}

impl Default for Algorithm {
    fn default() -> Self {
        Self::ALL[0]
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
