//! Everything that a request is routed by, as of one moment.

use std::borrow::Cow;
use std::sync::Arc;

use super::Pool;
use super::routes::{Routes, Unrouted};
use crate::config::Config;
use crate::value::{PathMask, QueryMask};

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
    secret_parameters: QueryMask,
    secret_paths: PathMask,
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
        let Tables {
            secret_parameters,
            secret_paths,
            ..
        } = &*self.tables;
        match secret_paths.apply(target) {
            Cow::Borrowed(target) => secret_parameters.apply(target),
            Cow::Owned(target) => secret_parameters.apply(&target).into_owned().into(),
        }
    }
}

impl Tables {
    fn new(config: &Config) -> Self {
        let (mut secret_parameters, mut secret_paths) = (QueryMask::default(), PathMask::default());
        for pool in &config.pools {
            for value in &pool.key {
                secret_parameters.add(value);
                if pool.sessions.is_some() {
                    secret_paths.add(value);
                }
            }
        }
        Self {
            routes: Routes::new(&config.routes),
            secret_parameters,
            secret_paths,
        }
    }
}
