//! Finds a request's route, in a time that does not grow with the number of plain routes.

use std::ops::ControlFlow;

use http::Uri;
use rustc_hash::FxHashMap;

use crate::config::{Action, HostPattern, Route};
use crate::value::{NeedsBody, Request, host_name, path};

/// Only the operator's text is ever inserted, so a fast unkeyed hash is safe.
type Map<T> = FxHashMap<Box<[u8]>, T>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Matched {
    /// An index into the config's routes.
    pub route: usize,
    /// How many bytes of the path the route's own `path` matched.
    pub prefix_len: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unrouted {
    NoMatch,
    /// A server that tidies the path would see another route's, or one outside a stripped prefix.
    Ambiguous,
}

pub struct Routes {
    /// By each route's path as written.
    literal: Hosts,
    /// By its normal form. `None` if no route has a path or a condition.
    normal: Option<Hosts>,
    /// Some route may be there to keep requests out, so more spellings are checked.
    has_guards: bool,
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
    prefixes: Map<Rank>,
    longest: usize,
    /// The routes that have no path.
    rest: Rank,
}

/// The routes for one host and path.
#[derive(Default)]
struct Rank {
    /// In file order.
    conditional: Vec<usize>,
    plain: Option<usize>,
}

impl Routes {
    pub fn new(routes: &[Route]) -> Self {
        let has_guards = routes.iter().any(is_guard);
        let has_paths = (routes.iter().flat_map(|route| &route.paths)).any(|path| !path.is_empty());
        Self {
            literal: Hosts::new(routes, |path| path.into()),
            normal: (has_paths || has_guards)
                .then(|| Hosts::new(routes, |path| path::normalise(path).path)),
            has_guards,
        }
    }

    /// `routes` are those that it was built from, and `listener` is that listener's `name`.
    #[inline]
    pub fn find(
        &self,
        routes: &[Route],
        request: &Request<'_>,
        listener: Option<&str>,
    ) -> Result<Result<Matched, Unrouted>, NeedsBody> {
        let path = request.uri.path();
        let found = self
            .literal
            .find(routes, request, listener, path.as_bytes())?;
        if let Some(normal) = &self.normal
            && (!path::is_normal(path)
                || self.has_guards && (path.contains(';') || is_ambiguous_host(request.host)))
            && self.is_ambiguous(normal, routes, request, listener, found)?
        {
            return Ok(Err(Unrouted::Ambiguous));
        }
        Ok(found.ok_or(Unrouted::NoMatch))
    }

    /// Every route for this host and path, in the order in which they are tried.
    pub fn candidates(&self, host: &[u8], path: &str) -> Vec<Matched> {
        let mut all: Vec<Matched> = Vec::new();
        let _ = self
            .literal
            .each_rank(host, path.as_bytes(), |rank, prefix_len| {
                for &route in rank.conditional.iter().chain(&rank.plain) {
                    if all.iter().all(|earlier| earlier.route != route) {
                        all.push(Matched { route, prefix_len });
                    }
                }
                ControlFlow::<()>::Continue(())
            });
        all
    }

    #[cold]
    fn is_ambiguous(
        &self,
        normal: &Hosts,
        routes: &[Route],
        request: &Request<'_>,
        listener: Option<&str>,
        found: Option<Matched>,
    ) -> Result<bool, NeedsBody> {
        let path = request.uri.path();
        let stripped = found.filter(|found| routes[found.route].strip_path && found.prefix_len > 0);
        if stripped.is_some_and(|found| path::normalise(&path[found.prefix_len..]).escapes) {
            return Ok(true);
        }
        let route = |found: Option<Matched>| found.map(|found| found.route);
        let tidy = path::normalise(path).path;
        if !self.has_guards {
            return Ok(route(normal.find(routes, request, listener, &tidy)?) != route(found));
        }
        if is_ambiguous_host(request.host) {
            return Ok(true);
        }
        for reading in path::readings(path) {
            let query = request.uri.query().map(|query| format!("?{query}"));
            let Ok(uri) = Uri::try_from(format!("{reading}{}", query.unwrap_or_default())) else {
                return Ok(true);
            };
            let as_read = path::normalise(&reading).path;
            let other = normal.find(
                routes,
                &Request {
                    uri: &uri,
                    ..*request
                },
                listener,
                &as_read,
            )?;
            // `/a;v=1` has always been routed as it is written, unless a guard is at stake.
            let matters = as_read == tidy
                || [found, other]
                    .iter()
                    .flatten()
                    .any(|found| is_guard(&routes[found.route]));
            if matters && route(other) != route(found) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Some servers decode a host, and some take `X-Forwarded-Host` for a list.
fn is_ambiguous_host(host: &[u8]) -> bool {
    memchr::memchr2(b'%', b',', host).is_some() && !host.starts_with(b"[")
}

fn is_guard(route: &Route) -> bool {
    route.is_conditional()
        || route.rate_limit.is_some()
        || matches!(route.action, Action::Respond(_) | Action::Redirect(_))
}

impl Hosts {
    fn new(routes: &[Route], spell: impl Fn(&str) -> Vec<u8>) -> Self {
        let mut hosts = Self::default();
        for (index, route) in routes.iter().enumerate() {
            let any = route.hosts.is_empty().then_some(None);
            for host in route.hosts.iter().map(Some).chain(any) {
                let paths = hosts.paths(host);
                for path in &route.paths {
                    let rank = paths.rank(spell(path));
                    match route.is_conditional() {
                        true => rank.conditional.push(index),
                        false => rank.plain = rank.plain.or(Some(index)),
                    }
                }
            }
        }
        hosts
    }

    fn paths(&mut self, host: Option<&HostPattern>) -> &mut Paths {
        match host {
            Some(HostPattern::Exact(host)) => self.exact.entry(host.as_bytes().into()).or_default(),
            Some(HostPattern::Wildcard(suffix)) => {
                self.longest_suffix = self.longest_suffix.max(suffix.len());
                self.wildcard.entry(suffix.as_bytes().into()).or_default()
            }
            None => &mut self.any,
        }
    }

    #[inline]
    fn find(
        &self,
        routes: &[Route],
        request: &Request<'_>,
        listener: Option<&str>,
        path: &[u8],
    ) -> Result<Option<Matched>, NeedsBody> {
        let found = self.each_rank(request.host, path, |rank, prefix_len| {
            let route = match rank.conditional.is_empty() {
                true => Ok(rank.plain),
                false => rank.first_that_holds(routes, request, listener),
            };
            match route.transpose() {
                Some(route) => ControlFlow::Break(route.map(|route| Matched { route, prefix_len })),
                None => ControlFlow::Continue(()),
            }
        });
        found.break_value().transpose()
    }

    /// Visits the ranks that match, the best first, each with the length of its path.
    #[inline]
    fn each_rank<T>(
        &self,
        host: &[u8],
        path: &[u8],
        mut visit: impl FnMut(&Rank, usize) -> ControlFlow<T>,
    ) -> ControlFlow<T> {
        if !(self.exact.is_empty() && self.wildcard.is_empty()) {
            let host = host_name(host);
            let mut host = &host[..];
            while let [name @ .., b'.'] = host {
                host = name;
            }
            let first_dot = host.len().saturating_sub(self.longest_suffix).max(1);
            let suffixes = (first_dot..host.len())
                .filter(|&at| host[at] == b'.')
                .filter_map(|at| self.wildcard.get(&host[at..]));
            for paths in self.exact.get(host).into_iter().chain(suffixes) {
                paths.each_rank(path, &mut visit)?;
            }
        }
        self.any.each_rank(path, &mut visit)
    }
}

impl Paths {
    fn rank(&mut self, prefix: Vec<u8>) -> &mut Rank {
        self.longest = self.longest.max(prefix.len());
        match prefix.is_empty() {
            true => &mut self.rest,
            false => self.prefixes.entry(prefix.into()).or_default(),
        }
    }

    #[inline]
    fn each_rank<T>(
        &self,
        path: &[u8],
        visit: &mut impl FnMut(&Rank, usize) -> ControlFlow<T>,
    ) -> ControlFlow<T> {
        for end in (1..=path.len().min(self.longest)).rev() {
            if path.get(end).is_none_or(|&next| next == b'/')
                && let Some(rank) = self.prefixes.get(&path[..end])
            {
                visit(rank, end)?;
            }
        }
        visit(&self.rest, 0)
    }
}

impl Rank {
    #[inline(never)]
    fn first_that_holds(
        &self,
        routes: &[Route],
        request: &Request<'_>,
        listener: Option<&str>,
    ) -> Result<Option<usize>, NeedsBody> {
        for &index in &self.conditional {
            if routes[index].serves(listener) && routes[index].unmet(request)?.is_none() {
                return Ok(Some(index));
            }
        }
        Ok(self.plain)
    }
}
