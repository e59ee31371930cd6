//! `locate --request`: the steps that the proxy takes with one request.

use std::sync::Arc;

use http::HeaderValue;
use serde::Serialize;

use super::request::ParsedRequest;
use crate::admin::api::{LocateRequest, LocateResponse};
use crate::cli::client::Client;
use crate::cli::offline::{self, OfflinePool};
use crate::cli::{Error, Output};
use crate::config::{Action, Config, Keyless, Pool, Route, Split};
use crate::placement::Algorithm;
use crate::printable::escape;
use crate::routing::key::{self, Found, RequestKey};
use crate::routing::pin::{Pins, unix_time};
use crate::routing::{Matched, Routes, Unrouted};
use crate::value::{NeedsBody, Request, Unbuilt, Value};

/// Whatever the request does not reach is `None`.
#[derive(Default, Serialize)]
pub struct Explanation {
    listener: String,
    client: String,
    /// From 1.
    route: Option<usize>,
    route_reason: Option<String>,
    /// The routes for its host and path that are tried first.
    passed_over: Vec<PassedOver>,
    /// Set if the proxy answers by itself.
    status: Option<u16>,
    location: Option<String>,
    /// The path and query that the upstream gets.
    target: Option<String>,
    pool: Option<String>,
    key: Option<String>,
    source: Option<String>,
    key_digest: Option<String>,
    /// The owner, then its fallbacks.
    upstreams: Vec<String>,
    /// Why that upstream, or that status.
    reason: String,
    /// For people: why that pool, and which sources were absent.
    #[serde(skip)]
    pool_reason: String,
    #[serde(skip)]
    absent: Vec<String>,
}

#[derive(Serialize)]
struct PassedOver {
    route: usize,
    reason: String,
}

pub struct Explainer<'a> {
    pub config: &'a Config,
    /// The running proxy, if it is to choose the upstream.
    pub live: Option<Client>,
    pub replicas: usize,
}

impl Explainer<'_> {
    pub fn explain(&self, parsed: &ParsedRequest<'_>) -> Result<Explanation, Error> {
        let (listener, request) = (parsed.listener, &parsed.view());
        let name = listener.name.as_deref();
        let mut found = Explanation {
            listener: name.map_or_else(|| listener.address.to_string(), str::to_owned),
            client: request.client.to_string(),
            ..Explanation::default()
        };
        let redirect = (listener.https_redirect.as_ref())
            .filter(|redirect| !request.is_https() && !redirect.exempts(request.uri.path()));
        if let Some(redirect) = redirect {
            found.location = redirect
                .location(request.host, &request.uri.to_string())
                .map(text);
            return Ok(found.answered(308, "the listener has `redirect_to_https`"));
        }

        let routes = Routes::new(&self.config.routes);
        let matched = routes
            .find(&self.config.routes, request, name)
            .map_err(unread)?;
        for Matched { route: index, .. } in routes.candidates(request.host, request.uri.path()) {
            let route = &self.config.routes[index];
            let reason = match route.unmet(request).map_err(unread)? {
                _ if !route.serves(name) => {
                    format!("it is for listener {}", route.listeners.join(", "))
                }
                Some(condition) => format!("`{condition}` is not true"),
                None => break,
            };
            found.passed_over.push(PassedOver {
                route: index + 1,
                reason,
            });
        }
        match matched {
            Ok(matched) => self.follow(found, matched, request),
            Err(Unrouted::NoMatch) => Ok(found.answered(404, "no route matches")),
            Err(Unrouted::Ambiguous) => Ok(found.answered(
                400,
                "the path or host is ambiguous, and could match another route",
            )),
        }
    }

    fn follow(
        &self,
        mut found: Explanation,
        matched: Matched,
        request: &Request<'_>,
    ) -> Result<Explanation, Error> {
        let route = &self.config.routes[matched.route];
        found.route = Some(matched.route + 1);
        found.route_reason = Some(route_reason(
            route,
            &request.uri.path()[..matched.prefix_len],
        ));
        let (target, pool) = match (&route.action, route.target(request, matched.prefix_len)) {
            (Action::Respond(respond), _) => {
                return Ok(found.answered(respond.status.as_u16(), "the route has `respond`"));
            }
            (_, Err(unbuilt)) => return found.refused(unbuilt),
            (Action::Redirect(redirect), Ok(target)) => {
                match redirect.location(request, &target) {
                    Ok(location) => found.location = Some(text(location)),
                    Err(unbuilt) => return found.refused(unbuilt),
                }
                return Ok(found.answered(redirect.status.as_u16(), "the route has `redirect`"));
            }
            (Action::Pool(pool), Ok(target)) => (target, Some(*pool)),
            (Action::Split(split), Ok(target)) => {
                (target, self.divide(&mut found, route, split, request)?)
            }
        };
        found.target = Some(target.into_owned());
        match pool {
            Some(pool) => self.place(found, route, &self.config.pools[pool], request),
            None => Ok(found.because("it has no key, so the split picks a pool at random")),
        }
    }

    fn divide(
        &self,
        found: &mut Explanation,
        route: &Route,
        split: &Split,
        request: &Request<'_>,
    ) -> Result<Option<usize>, Error> {
        let pinned = split
            .pools()
            .find(|&pool| pinned(&self.config.pools[pool], request).is_some());
        if pinned.is_some() {
            found.pool_reason = ", because a pinned client stays in its pool".into();
            return Ok(pinned);
        }
        found.pool_reason = ", by the route's split".into();
        for index in split.pools() {
            let pool = &self.config.pools[index];
            let key = key::read(route.key_or(&pool.key), pool.algorithm, request);
            let Some(Found { key, .. }) = key.map_err(unread)?.filter(|_| pool.sessions.is_some())
            else {
                continue;
            };
            let Some(client) = &self.live else {
                found.pool_reason += ", unless another of its pools knows the session";
                break;
            };
            if self.ask(client, pool, &key)?.session {
                found.pool_reason = ", because a known session stays in its pool".into();
                return Ok(Some(index));
            }
        }
        let key = key::read(&split.key, Algorithm::default(), request).map_err(unread)?;
        Ok(key.map(|found| split.choose(found.key.key())))
    }

    fn place(
        &self,
        mut found: Explanation,
        route: &Route,
        pool: &Arc<Pool>,
        request: &Request<'_>,
    ) -> Result<Explanation, Error> {
        found.pool = Some(pool.name.clone());
        if let Some(name) = pinned(pool, request) {
            found.source = Some("pin".into());
            found.upstreams = vec![name.to_owned()];
            return Ok(found.because("its pin cookie names it"));
        }
        let values = route.key_or(&pool.key);
        let read = key::read(values, pool.algorithm, request).map_err(unread)?;
        let absent = &values[..read.as_ref().map_or(values.len(), |found| found.index)];
        found.absent = absent.iter().map(Value::to_string).collect();
        let Some(Found { index, key, .. }) = read else {
            return Ok(match pool.keyless {
                Keyless::Reject => {
                    found.answered(400, "it has no key, and `keyless` is \"reject\"")
                }
                Keyless::Balance => found.because("it has no key, so any upstream may get it"),
            });
        };
        found.source = Some(values[index].to_string());
        found.key_digest = Some(format!("{:08x}", key.digest()));
        found.key = Some(key_text(&key));

        if let Some(client) = &self.live {
            let answer = self.ask(client, pool, &key)?;
            found.upstreams = answer.upstreams;
            found.status = found.upstreams.is_empty().then_some(503);
            return Ok(found.because(&answer.reason));
        }
        if let Some(reason) = offline::needs_discovery(pool) {
            return Ok(found.because(&format!("{reason}; add --live")));
        }
        let offline = OfflinePool::new(pool, "add --live")?;
        let upstreams = offline.place(key.key(), self.replicas).into_iter();
        found.upstreams = upstreams
            .map(|index| offline.name(index).to_owned())
            .collect();
        Ok(match pool.sessions {
            _ if found.upstreams.is_empty() => found.answered(503, offline::NO_UPSTREAM),
            Some(_) => {
                found.because("it owns the key, but a known session stays where it is; add --live")
            }
            None => found.because("it owns the key while every upstream is up"),
        })
    }

    fn ask(
        &self,
        client: &Client,
        pool: &Pool,
        key: &RequestKey<'_>,
    ) -> Result<LocateResponse, Error> {
        // The key has been read already, and the proxy takes a `uri` as it is.
        let source = match key {
            RequestKey::Address(_) => "ip",
            _ => "uri",
        };
        let mut answers = client.locate(&LocateRequest {
            pool: Some(pool.name.clone()),
            key: None,
            keys: Some(vec![key_text(key)]),
            source: Some(source.into()),
            replicas: Some(self.replicas),
        })?;
        (answers.pop()).ok_or_else(|| Error::failed("the proxy gave no answer"))
    }
}

impl Explanation {
    pub fn describe(&self, out: &mut Output) -> Result<(), Error> {
        let mut line = |label: &str, text: &str| writeln!(out, "{label:<10}{}", escape(text));
        line(
            "Listener",
            &format!("{}, from {}", self.listener, self.client),
        )?;
        for PassedOver { route, reason } in &self.passed_over {
            line("Skipped", &format!("route {route}: {reason}"))?;
        }
        if let Some((route, reason)) = self.route.zip(self.route_reason.as_ref()) {
            line("Route", &format!("{route}: {reason}"))?;
        }
        if let Some(target) = &self.target {
            line("Sent as", target)?;
        }
        if let Some(pool) = &self.pool {
            line("Pool", &format!("{pool}{}", self.pool_reason))?;
        }
        for source in &self.absent {
            line("Absent", source)?;
        }
        if let Some((key, source)) = self.key.as_ref().zip(self.source.as_ref()) {
            line("Key", &format!("{key}, from {source}"))?;
        }
        match (self.status, self.upstreams.split_first()) {
            (Some(status), _) => line("Answer", &format!("{status}: {}", self.reason))?,
            (None, None) => line("Upstream", &format!("unknown: {}", self.reason))?,
            (None, Some((owner, _))) => line("Upstream", &format!("{owner}: {}", self.reason))?,
        }
        if self.upstreams.len() > 1 {
            line("Then", &self.upstreams[1..].join(", "))?;
        }
        (self.location.iter()).try_for_each(|location| line("Location", location))
    }

    fn because(self, reason: &str) -> Self {
        let reason = reason.to_owned();
        Self { reason, ..self }
    }

    fn answered(self, status: u16, reason: &str) -> Self {
        let status = Some(status);
        Self {
            status,
            ..self.because(reason)
        }
    }

    fn refused(self, unbuilt: Unbuilt) -> Result<Self, Error> {
        match unbuilt {
            Unbuilt::Refused(reason) => Ok(self.answered(400, reason)),
            Unbuilt::NeedsBody(needs) => Err(unread(needs)),
        }
    }
}

fn route_reason(route: &Route, prefix: &str) -> String {
    let hosts: Vec<_> = route.hosts.iter().map(ToString::to_string).collect();
    let parts = [
        (!hosts.is_empty()).then(|| format!("the host matches {}", hosts.join(" or "))),
        (!prefix.is_empty()).then(|| format!("the path is under {prefix}")),
        (!route.listeners.is_empty()).then(|| "it is for this listener".to_owned()),
    ];
    let conditions = route
        .when
        .iter()
        .map(|condition| format!("`{condition}` is true"));
    match Vec::from_iter(parts.into_iter().flatten().chain(conditions)) {
        none if none.is_empty() => "it takes every request that no other route does".into(),
        parts => parts.join(", and "),
    }
}

/// The listed upstream that a valid pin in the request names.
fn pinned<'a>(pool: &'a Pool, request: &Request<'_>) -> Option<&'a str> {
    let members: Vec<_> = pool
        .upstreams
        .iter()
        .map(|each| each.member.clone())
        .collect();
    let pin =
        Pins::new(pool.pin.as_ref()?, &pool.name, &members).read(request.headers, unix_time())?;
    Some(pool.upstreams[pin.upstream?].member.name())
}

fn key_text(key: &RequestKey<'_>) -> String {
    (key.key()).with_bytes(|bytes| String::from_utf8_lossy(bytes).into_owned())
}

fn text(value: HeaderValue) -> String {
    String::from_utf8_lossy(value.as_bytes()).into_owned()
}

/// The whole body is given at once, so no value should ask for more.
fn unread(_: NeedsBody) -> Error {
    Error::failed("the request's body could not be read")
}
