//! A route: which requests it takes, and what is done with them.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::address::HostPattern;
use super::edits::HeaderEdits;
use super::rate_limit::RateLimit;
use super::split::Split;
use crate::value::{Condition, NeedsBody, Redirect, Request, Rewrite, Unbuilt, Value};

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    /// Empty for any host.
    pub hosts: Vec<HostPattern>,
    /// Never empty. Each is whole segments with a leading slash and no trailing one, or `""` for
    /// any path. No segment is empty, `.` or `..`.
    pub paths: Vec<String>,
    /// The names of listeners. Empty for any.
    pub listeners: Vec<String>,
    /// All must hold. Those that read the body come last.
    pub when: Vec<Condition>,
    pub action: Action,
    pub rate_limit: Option<RateLimit>,
    pub strip_path: bool,
    /// Only with `strip_path`.
    pub restore_path: bool,
    pub rewrite: Option<Rewrite>,
    pub request_headers: HeaderEdits,
    pub response_headers: HeaderEdits,
    pub compress: bool,
    /// This and the rest replace the pool's setting, or the one in `[limits]`.
    pub key: Option<Vec<Value>>,
    pub connect_timeout: Option<Duration>,
    pub response_timeout: Option<Duration>,
    pub stream_timeout: Option<Duration>,
    /// `u64::MAX` lifts the limit.
    pub max_body_size: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// An index into [`Config::pools`](super::Config::pools).
    Pool(usize),
    Split(Split),
    Redirect(Redirect),
    Respond(Respond),
}

/// A fixed response.
#[derive(Clone, Debug, PartialEq)]
pub struct Respond {
    /// From 200 to 599.
    pub status: StatusCode,
    /// Plain text, unless the route sets another `Content-Type`. Empty if the status allows none.
    pub body: Bytes,
}

impl Route {
    /// Sends every request to one pool.
    pub fn to_pool(pool: usize) -> Self {
        Self {
            hosts: Vec::new(),
            paths: vec![String::new()],
            listeners: Vec::new(),
            when: Vec::new(),
            action: Action::Pool(pool),
            rate_limit: None,
            strip_path: false,
            restore_path: false,
            rewrite: None,
            request_headers: HeaderEdits::default(),
            response_headers: HeaderEdits::default(),
            compress: false,
            key: None,
            connect_timeout: None,
            response_timeout: None,
            stream_timeout: None,
            max_body_size: None,
        }
    }

    /// Whether it takes only some of the requests for its hosts and paths.
    pub fn is_conditional(&self) -> bool {
        !self.when.is_empty() || !self.listeners.is_empty()
    }

    pub fn serves(&self, listener: Option<&str>) -> bool {
        self.listeners.is_empty()
            || self
                .listeners
                .iter()
                .any(|name| Some(&name[..]) == listener)
    }

    /// The first entry of `when` that does not hold.
    pub fn unmet(&self, request: &Request<'_>) -> Result<Option<&Condition>, NeedsBody> {
        for condition in &self.when {
            if !condition.holds(request)? {
                return Ok(Some(condition));
            }
        }
        Ok(None)
    }

    /// Its own `key`, or else its pool's.
    #[inline]
    pub fn key_or<'a>(&'a self, pools_key: &'a [Value]) -> &'a [Value] {
        self.key.as_deref().unwrap_or(pools_key)
    }

    /// The pools that it may send a request to.
    pub fn pools(&self) -> impl Iterator<Item = usize> {
        let (one, split) = match &self.action {
            Action::Pool(pool) => (Some(*pool), None),
            Action::Split(split) => (None, Some(split)),
            Action::Redirect(_) | Action::Respond(_) => (None, None),
        };
        one.into_iter()
            .chain(split.into_iter().flat_map(Split::pools))
    }

    /// The path and query after `strip_path` and `rewrite`. `prefix_len` is the length of the
    /// path that matched.
    #[inline]
    pub fn target<'a>(
        &self,
        request: &Request<'a>,
        prefix_len: usize,
    ) -> Result<Cow<'a, str>, Unbuilt> {
        let sent = request
            .uri
            .path_and_query()
            .map_or("", |target| target.as_str());
        let target = match &sent[if self.strip_path { prefix_len } else { 0 }..] {
            "*" => return Ok("*".into()),
            target if target.starts_with('/') => Cow::from(target),
            query => format!("/{query}").into(),
        };
        match &self.rewrite {
            Some(rewrite) => Ok(rewrite.apply(&target, request)?.map_or(target, Cow::from)),
            None => Ok(target),
        }
    }

    /// The route with its pools' indices changed, to compare it with one of another config.
    pub fn renumbered(&self, renumber: impl Fn(usize) -> usize) -> Self {
        let mut route = self.clone();
        match &mut route.action {
            Action::Pool(pool) => *pool = renumber(*pool),
            Action::Split(split) => split.renumber(&renumber),
            Action::Redirect(_) | Action::Respond(_) => {}
        }
        route
    }
}
