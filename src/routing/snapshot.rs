//! Everything that a request is routed by, as of one moment.

use std::borrow::Cow;
use std::sync::Arc;

use super::Pool;
use super::rate_limit::Limiter;
use super::routes::{Matched, Routes, Unrouted};
use crate::config::{Config, Listener, Route};
use crate::value::{NeedsBody, PathMask, QueryMask, Request, Source, Value};

pub struct Snapshot {
    pub generation: u64,
    pub config: Arc<Config>,
    /// Beside `config.pools`.
    pub pools: Vec<Arc<Pool>>,
    tables: Arc<Tables>,
}

/// What changes only with the config.
struct Tables {
    routes: Routes,
    /// Some route has a `listener`.
    names_listeners: bool,
    /// Beside the routes.
    limiters: Vec<Option<Arc<Limiter>>>,
    /// The query parameters that any key is taken from.
    secret_parameters: QueryMask,
    /// The parts of a path that hold a session's id, beside the routes. `None` for one with no pool.
    secret_paths: Vec<Option<PathMask>>,
    all_secret_paths: PathMask,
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
            _ => Arc::new(Tables::new(&config, previous)),
        };
        Self {
            generation,
            config,
            pools,
            tables,
        }
    }

    /// What the routes call a connection's listener, which a reload may have renamed since.
    #[inline]
    pub fn listener_name<'a>(&'a self, opened_as: &'a Listener) -> Option<&'a str> {
        if !self.tables.names_listeners {
            return None;
        }
        let listeners = self.config.listeners.iter();
        // Only port 0 can repeat.
        let now = (listeners.filter(|listener| listener.address == opened_as.address))
            .min_by_key(|listener| listener.name != opened_as.name);
        now.unwrap_or(opened_as).name.as_deref()
    }

    /// The request's route. `listener` is the `name` of the listener that it came to.
    #[inline]
    pub fn find_route(
        &self,
        request: &Request<'_>,
        listener: Option<&str>,
    ) -> Result<Result<Matched, Unrouted>, NeedsBody> {
        self.tables
            .routes
            .find(&self.config.routes, request, listener)
    }

    /// The counts of the route at this index, if it has a `rate_limit`.
    pub fn limiter(&self, route: usize) -> Option<&Limiter> {
        self.tables.limiters[route].as_deref()
    }

    /// Every route for this host and path, in the order in which they are tried.
    pub fn candidates(&self, host: &[u8], path: &str) -> Vec<Matched> {
        self.tables.routes.candidates(host, path)
    }

    /// `target` as the log may show it. A request that missed its route still holds its secret,
    /// so every key's parameters are masked, and with no pool every session's part of the path.
    pub fn masked<'a>(&self, route: Option<usize>, target: &'a str) -> Cow<'a, str> {
        let Tables {
            secret_parameters,
            secret_paths,
            all_secret_paths,
            ..
        } = &*self.tables;
        let paths = route.and_then(|route| secret_paths[route].as_ref());
        match paths.unwrap_or(all_secret_paths).apply(target) {
            Cow::Borrowed(target) => secret_parameters.apply(target),
            Cow::Owned(target) => secret_parameters.apply(&target).into_owned().into(),
        }
    }
}

impl Tables {
    fn new(config: &Config, previous: Option<&Snapshot>) -> Self {
        let mut secret_parameters = QueryMask::default();
        let routes_keys = config
            .routes
            .iter()
            .flat_map(|route| route.key.iter().flatten());
        let limits = config.routes.iter().flat_map(|route| &route.rate_limit);
        let limits_keys = limits.flat_map(|limit| &limit.by);
        for value in config
            .pools
            .iter()
            .flat_map(|pool| &pool.key)
            .chain(routes_keys)
            .chain(limits_keys)
        {
            secret_parameters.add(value);
        }
        let mut all_secret_paths = PathMask::default();
        let mut path_mask = |route: &Route| {
            let mut mask = PathMask::default();
            for pool in route.pools().map(|pool| &config.pools[pool]) {
                // A regex over `uri` picks its key out of the query, as `query:` does.
                let is_secret = |value: &&Value| {
                    pool.sessions.is_some()
                        || value.source() == Some(&Source::Uri) && value.transform().is_some()
                };
                for value in route
                    .key
                    .as_ref()
                    .unwrap_or(&pool.key)
                    .iter()
                    .filter(is_secret)
                {
                    mask.add(value);
                    all_secret_paths.add(value);
                }
            }
            route.pools().next().map(|_| mask)
        };
        let secret_paths = config.routes.iter().map(&mut path_mask).collect();
        let limiters = (previous.into_iter())
            .flat_map(|old| old.config.routes.iter().zip(&old.tables.limiters))
            .filter_map(|(route, limiter)| Some((route, limiter.as_ref()?)));
        Self {
            routes: Routes::new(&config.routes),
            limiters: Limiter::for_routes(&config.routes, limiters),
            names_listeners: (config.routes.iter()).any(|route| !route.listeners.is_empty()),
            secret_parameters,
            secret_paths,
            all_secret_paths,
        }
    }
}
