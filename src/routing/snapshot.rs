//! Everything that a request is routed by, as of one moment.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::routes::{Routes, Unrouted};
use super::{Pool, query};
use crate::config::{Config, KeySource};

pub struct Snapshot {
    pub generation: u64,
    pub config: Arc<Config>,
    /// Beside `config.pools`.
    pub pools: Vec<Arc<Pool>>,
    tables: Arc<Tables>,
}

/// What follows from the config alone.
struct Tables {
    routes: Routes,
    /// The query parameters that any pool takes keys from.
    secret_parameters: BTreeSet<Vec<u8>>,
}

impl Snapshot {
    pub fn new(
        generation: u64,
        config: Arc<Config>,
        pools: Vec<Arc<Pool>>,
        previous: Option<&Self>,
    ) -> Self {
        let tables = match previous {
            Some(previous) if Arc::ptr_eq(&previous.config, &config) => previous.tables.clone(),
            _ => Arc::new(Tables::new(&config)),
        };
        Self {
            generation,
            config,
            pools,
            tables,
        }
    }

    /// An index into the config's routes. `host` is the `Host` field's value, and `path` is as sent.
    pub fn route(&self, host: &[u8], path: &str) -> Result<usize, Unrouted> {
        self.tables.routes.find(&self.config.routes, host, path)
    }

    /// `target` as the log may show it. A request that missed its route still holds its secret,
    /// so every pool's keys are masked.
    pub fn masked<'a>(&self, target: &'a str) -> Cow<'a, str> {
        let secrets = &self.tables.secret_parameters;
        if secrets.is_empty() {
            return target.into();
        }
        query::mask(target, |name| secrets.contains(name))
    }
}

impl Tables {
    fn new(config: &Config) -> Self {
        let sources = config.pools.iter().flat_map(|pool| &pool.key);
        let parameters = sources.filter_map(|source| match source {
            KeySource::Query(name) => Some(name.as_bytes().to_vec()),
            _ => None,
        });
        Self {
            routes: Routes::new(&config.routes),
            secret_parameters: parameters.collect(),
        }
    }
}
