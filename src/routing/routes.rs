//! Finds a request's route, in a time that does not grow with the number of routes.

use rustc_hash::FxHashMap;

use crate::config::{HostPattern, Route};
use crate::value::{host_name, path};

/// Only the operator's text is ever inserted, so a fast unkeyed hash is safe.
type Map<T> = FxHashMap<Box<[u8]>, T>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unrouted {
    NoMatch,
    /// A server that tidies the path would see another route's, or one outside a stripped prefix.
    Ambiguous,
}

pub(super) struct Routes {
    /// By each route's path as written.
    literal: Hosts,
    /// By its normal form. `None` if no route has a path.
    normal: Option<Hosts>,
}

#[derive(Default)]
struct Hosts {
    exact: Map<Paths>,
    /// By suffix, with its leading dot.
    wildcard: Map<Paths>,
    longest_suffix: usize,
    any: Paths,
}

#[derive(Default)]
struct Paths {
    prefixes: Map<usize>,
    longest: usize,
    /// The route that has no path.
    rest: Option<usize>,
}

impl Routes {
    pub fn new(routes: &[Route]) -> Self {
        let has_paths = routes.iter().any(|route| !route.path.is_empty());
        Self {
            literal: Hosts::new(routes, |path| path.into()),
            normal: has_paths.then(|| Hosts::new(routes, |path| path::normalise(path).path)),
        }
    }

    pub fn find(&self, routes: &[Route], host: &[u8], path: &str) -> Result<usize, Unrouted> {
        let found = self.literal.find(host, path.as_bytes());
        if let Some(normal) = self.normal.as_ref().filter(|_| !path::is_normal(path)) {
            let stripped = found
                .map(|index| &routes[index])
                .filter(|route| route.strip_path && !route.path.is_empty());
            let escapes =
                stripped.is_some_and(|route| path::normalise(&path[route.path.len()..]).escapes);
            if escapes || normal.find(host, &path::normalise(path).path) != found {
                return Err(Unrouted::Ambiguous);
            }
        }
        found.ok_or(Unrouted::NoMatch)
    }
}

impl Hosts {
    fn new(routes: &[Route], spell: impl Fn(&str) -> Vec<u8>) -> Self {
        let mut hosts = Self::default();
        for (index, route) in routes.iter().enumerate() {
            let paths = match &route.host {
                Some(HostPattern::Exact(host)) => {
                    hosts.exact.entry(host.as_bytes().into()).or_default()
                }
                Some(HostPattern::Wildcard(suffix)) => {
                    hosts.longest_suffix = hosts.longest_suffix.max(suffix.len());
                    hosts.wildcard.entry(suffix.as_bytes().into()).or_default()
                }
                None => &mut hosts.any,
            };
            paths.insert(spell(&route.path), index);
        }
        hosts
    }

    fn find(&self, host: &[u8], path: &[u8]) -> Option<usize> {
        if self.exact.is_empty() && self.wildcard.is_empty() {
            return self.any.find(path);
        }
        let host = host_name(host);
        let host = host.strip_suffix(b".").unwrap_or(&host);
        let first_dot = host.len().saturating_sub(self.longest_suffix).max(1);
        let suffixes = (first_dot..host.len())
            .filter(|&at| host[at] == b'.')
            .map(|at| &host[at..]);
        (self.exact.get(host).into_iter())
            .chain(suffixes.filter_map(|suffix| self.wildcard.get(suffix)))
            .chain([&self.any])
            .find_map(|paths| paths.find(path))
    }
}

impl Paths {
    fn insert(&mut self, prefix: Vec<u8>, index: usize) {
        self.longest = self.longest.max(prefix.len());
        if prefix.is_empty() {
            self.rest.get_or_insert(index);
        } else {
            self.prefixes.entry(prefix.into()).or_insert(index);
        }
    }

    fn find(&self, path: &[u8]) -> Option<usize> {
        (1..=path.len().min(self.longest))
            .rev()
            .filter(|&end| path.get(end).is_none_or(|&next| next == b'/'))
            .find_map(|end| self.prefixes.get(&path[..end]).copied())
            .or(self.rest)
    }
}
