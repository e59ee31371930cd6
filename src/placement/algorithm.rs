//! The choice of algorithm.

use std::fmt;

/// How keys are mapped to members. The default is a ring with 160 virtual nodes and 16 probes.
///
/// An algorithm's results never change between releases. `docs/algorithms.md` specifies each.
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
}

impl Algorithm {
    pub(crate) const DEFAULT_VNODES: u32 = 160;
    pub(crate) const DEFAULT_PROBES: u32 = 16;

    /// Every algorithm, the default first.
    pub(crate) const ALL: [Self; 10] = [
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
        }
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
