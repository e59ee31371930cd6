//! The interface that every algorithm implements, and the choice among them.

use super::{
    Algorithm, Key, Member,
    envoy_ring::EnvoyRing,
    haproxy::Haproxy,
    haproxy_map::HaproxyMap,
    ketama::Ketama,
    maglev::Maglev,
    modulo::Modulo,
    nginx::Nginx,
    nginx_rehash::{NginxHash, NginxRehash},
    rendezvous::Rendezvous,
    ring::Ring,
    slots::Slots,
    tokens::Tokens,
};

/// A built table.
pub(super) trait Lookup {
    /// The first usable member that the table lists for the key, within one lap of the table.
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize>;

    /// The first member of the key's list, where a table has a quicker way to it. `None` leaves the
    /// question to [`first`](Self::first).
    #[inline(never)]
    fn owner(&self, key: Key<'_>) -> Option<usize> {
        self.first(key, &|_| true)
    }

    /// The heap that the table holds, in bytes.
    fn memory(&self) -> usize;
}

/// An enum rather than a trait object, so that the caller's `usable` is inlined.
pub(super) enum Table {
    Ring(Ring),
    Nginx(Nginx),
    Haproxy(Haproxy),
    EnvoyRing(EnvoyRing),
    Maglev(Maglev),
    Rendezvous(Rendezvous),
    Ketama(Ketama),
    Slots(Slots),
    Tokens(Tokens),
    Modulo(Modulo),
    NginxRehash(NginxRehash),
    HaproxyMap(HaproxyMap),
}

impl Table {
    /// `members` are valid. `weights` differ from theirs only for the algorithms that rebuild.
    pub(super) fn new(algorithm: Algorithm, members: &[Member], weights: &[u32]) -> Self {
        match algorithm {
            Algorithm::Ring { vnodes, probes } => Self::Ring(Ring::new(members, vnodes, probes)),
            Algorithm::Nginx => Self::Nginx(Nginx::new(members)),
            Algorithm::Haproxy => Self::Haproxy(Haproxy::new(members)),
            Algorithm::EnvoyRing => Self::EnvoyRing(EnvoyRing::new(members, weights)),
            Algorithm::Maglev => Self::Maglev(Maglev::new(members, weights)),
            Algorithm::Rendezvous => Self::Rendezvous(Rendezvous::new(members)),
            Algorithm::Ketama => Self::Ketama(Ketama::new(members)),
            Algorithm::Slots => Self::Slots(Slots::new(members)),
            Algorithm::Tokens => Self::Tokens(Tokens::new(members)),
            Algorithm::Modulo => Self::Modulo(Modulo::new(members)),
            Algorithm::NginxIpHash => Self::NginxRehash(NginxRehash::new(members, NginxHash::Ip)),
            Algorithm::NginxModulo => Self::NginxRehash(NginxRehash::new(members, NginxHash::Crc)),
            Algorithm::HaproxyMap => Self::HaproxyMap(HaproxyMap::new(weights)),
        }
    }
}

macro_rules! dispatch {
    ($self:ident, $table:ident => $call:expr) => {
        match $self {
            Table::Ring($table) => $call,
            Table::Nginx($table) => $call,
            Table::Haproxy($table) => $call,
            Table::EnvoyRing($table) => $call,
            Table::Maglev($table) => $call,
            Table::Rendezvous($table) => $call,
            Table::Ketama($table) => $call,
            Table::Slots($table) => $call,
            Table::Tokens($table) => $call,
            Table::Modulo($table) => $call,
            Table::NginxRehash($table) => $call,
            Table::HaproxyMap($table) => $call,
        }
    };
}

impl Lookup for Table {
    #[inline]
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        dispatch!(self, table => table.first(key, usable))
    }

    #[inline]
    fn owner(&self, key: Key<'_>) -> Option<usize> {
        dispatch!(self, table => table.owner(key))
    }

    fn memory(&self) -> usize {
        dispatch!(self, table => table.memory())
    }
}
