//! A pool as the proxy would place it with every upstream up, for the commands that need no proxy.

use std::sync::Arc;

use super::Error;
use crate::config::{Config, KeySource, Pool};
use crate::placement::Placement;
use crate::routing::key;

pub const NO_UPSTREAM: &str = "no upstream takes keys: each is draining or has weight 0";

pub struct OfflinePool {
    pub pool: Arc<Pool>,
    pub placement: Placement,
    /// Which upstreams take keys.
    pub serving: Vec<bool>,
}

impl OfflinePool {
    /// `instead` says what to do about a pool whose members only DNS knows.
    pub fn new(pool: &Arc<Pool>, instead: &str) -> Result<Self, Error> {
        if let Some(reason) = needs_dns(pool) {
            return Err(Error::failed(format!("{reason}; {instead}")));
        }
        let members: Vec<_> = pool.upstreams.iter().map(|u| u.member.clone()).collect();
        let placement = Placement::new(pool.algorithm, &members).map_err(Error::failed)?;
        let serving: Vec<bool> = pool.upstreams.iter().map(|u| !u.drain).collect();
        Ok(Self {
            pool: pool.clone(),
            placement: placement.over(&serving),
            serving,
        })
    }

    pub fn name(&self, upstream: usize) -> &str {
        self.placement.members()[upstream].name()
    }

    /// Up to `count` upstreams that a request with this key would be offered to, in order.
    /// `source` is by default the pool's first.
    pub fn locate(
        &self,
        text: &str,
        source: Option<&KeySource>,
        count: usize,
    ) -> Result<Vec<usize>, String> {
        let Some(first) = self.pool.key.first() else {
            return Err(format!(
                "pool `{}` has an empty `key`, so it places no request by key",
                self.pool.name
            ));
        };
        let found = key::typed(text, source.unwrap_or(first), self.pool.algorithm)?;
        let count = if self.pool.failover { count } else { 1 };
        let list = self.placement.preference(found.key());
        Ok(list
            .filter(|&upstream| self.serving[upstream])
            .take(count)
            .collect())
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

/// Why the file alone does not say who the pool's upstreams are, if it does not.
pub fn needs_dns(pool: &Pool) -> Option<String> {
    let records = &pool.discover.first()?.records;
    Some(format!(
        "pool `{}` gets upstreams from DNS (`discover = \"{records}\"`), so only the running proxy knows them",
        pool.name
    ))
}

fn names(config: &Config) -> String {
    let names: Vec<&str> = config.pools.iter().map(|pool| pool.name.as_str()).collect();
    names.join(", ")
}
