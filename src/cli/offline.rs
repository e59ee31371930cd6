//! A pool as the proxy would place it with every upstream up, for the commands that need no proxy.

use std::path::Path;
use std::sync::Arc;

use super::Error;
use crate::config::{Config, Pool, Upstream};
use crate::placement::Key;
use crate::routing::{Layout, Priority, Tier, key};
use crate::value::Value;

pub const NO_UPSTREAM: &str = "no upstream takes keys: each is draining or has weight 0";

pub struct OfflinePool {
    pub pool: Arc<Pool>,
    layout: Layout,
}

impl OfflinePool {
    /// `instead` says what to do about a pool whose members only discovery knows.
    pub fn new(pool: &Arc<Pool>, instead: &str) -> Result<Self, Error> {
        if let Some(reason) = needs_discovery(pool) {
            return Err(Error::failed(format!("{reason}; {instead}")));
        }
        let priority = |backup| Some(Priority { backup, rank: 0 });
        let upstreams = pool.upstreams.iter();
        let members: Vec<_> =
            (upstreams.clone().map(|u| (&u.member, priority(u.backup)))).collect();
        let usable: Vec<bool> = upstreams.map(|upstream| !upstream.drain).collect();
        Ok(Self {
            pool: pool.clone(),
            layout: Layout::new(pool.algorithm, &members, &usable, None).map_err(Error::failed)?,
        })
    }

    /// The pool as it would be if only these upstreams were usable.
    pub fn with_only(&self, usable: impl Fn(&Upstream) -> bool) -> Self {
        let usable: Vec<bool> = self.pool.upstreams.iter().map(usable).collect();
        Self {
            pool: self.pool.clone(),
            layout: self.layout.with_usable(&usable),
        }
    }

    /// The upstreams that own the keys: the backups only if no other does.
    pub fn tier(&self) -> &Tier {
        self.layout.active()
    }

    pub fn takes_keys(&self) -> bool {
        self.tier().usable.contains(&true)
    }

    /// Of an upstream, by its place in the file.
    pub fn name(&self, upstream: usize) -> &str {
        self.pool.upstreams[upstream].member.name()
    }

    /// Of a member of [`tier`](Self::tier).
    pub fn member_name(&self, member: usize) -> &str {
        self.name(self.tier().upstreams[member])
    }

    /// Up to `count` upstreams that a request with this key would be offered to, in order.
    /// `source` is by default the pool's first.
    pub fn locate(
        &self,
        text: &str,
        source: Option<&Value>,
        count: usize,
    ) -> Result<Vec<usize>, String> {
        let Some(source) = source.or(self.pool.key.first()) else {
            return Err(format!(
                "pool `{}` has an empty `key`, so it places no request by key",
                self.pool.name
            ));
        };
        let found = key::typed(text, source, self.pool.algorithm)?;
        Ok(self.place(found.key(), count))
    }

    /// [`locate`](Self::locate), for a key that has been read already.
    pub fn place(&self, key: Key<'_>, count: usize) -> Vec<usize> {
        let count = if self.pool.failover { count } else { 1 };
        self.layout.preference(key).take(count).collect()
    }
}

/// The pool of this name, or all if none is named.
pub fn pools<'a>(config: &'a Config, name: Option<&str>) -> Result<Vec<&'a Arc<Pool>>, Error> {
    let chosen: Vec<_> = (config.pools.iter())
        .filter(|pool| name.is_none_or(|name| pool.name == name))
        .collect();
    match name {
        Some(name) if chosen.is_empty() => Err(Error::failed(format!(
            "no pool is named `{name}`; the config has {}",
            names(config)
        ))),
        _ => Ok(chosen),
    }
}

/// The pool of this name, or the only one.
pub fn pool<'a>(config: &'a Config, name: Option<&str>) -> Result<&'a Arc<Pool>, Error> {
    match pools(config, name)?[..] {
        [pool] => Ok(pool),
        _ => Err(Error::usage(format!(
            "choose one of the pools with --pool: {}",
            names(config)
        ))),
    }
}

/// The pool of this name in the config that was read from `path`.
pub fn pool_in<'a>(config: &'a Config, path: &Path, name: &str) -> Result<&'a Arc<Pool>, Error> {
    let missing = || Error::failed(format!("{} has no pool named `{name}`", path.display()));
    config.pool_named(name).ok_or_else(missing)
}

/// Why the file alone does not say who the pool's upstreams are, if it does not.
pub fn needs_discovery(pool: &Pool) -> Option<String> {
    let (place, source) = match (pool.discover.first(), pool.services.first()) {
        (Some(first), _) => ("DNS", first.records.to_string()),
        (None, first) => ("Kubernetes", first?.service.to_string()),
    };
    Some(format!(
        "pool `{}` gets upstreams from {place} (`discover = \"{source}\"`), so only the running proxy knows them",
        pool.name
    ))
}

fn names(config: &Config) -> String {
    let names: Vec<&str> = config.pools.iter().map(|pool| pool.name.as_str()).collect();
    names.join(", ")
}
