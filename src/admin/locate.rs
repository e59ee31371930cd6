//! `POST /locate`: where a key's request would go now, and why.

use std::time::Instant;

use http::StatusCode;

use super::api::{LocateRequest, LocateResponse, MAX_KEYS, MAX_LISTED, PassedOver};
use super::response::{self, ApiError, Response};
use crate::placement::Key;
use crate::routing::{Balancer, Health, Layout, Pool, Snapshot, key};
use crate::sessions::Owner;
use crate::value::Value;

const DEFAULT_REPLICAS: usize = 3;
const MAX_PASSED_OVER: usize = 10;

pub async fn response(snapshot: &Snapshot, body: &[u8]) -> Result<Response, ApiError> {
    let request: LocateRequest = serde_json::from_slice(body).map_err(|error| {
        ApiError::bad_request(format!(
            r#"expected JSON such as {{"key": "user:1"}}: {error}"#
        ))
    })?;
    let locator = Locator::new(snapshot, &request)?;
    match (request.key, request.keys) {
        (Some(key), None) => {
            let located = locator.locate(key).await.map_err(ApiError::bad_request)?;
            Ok(response::json(StatusCode::OK, &located))
        }
        (None, Some(keys)) => Ok(response::json(StatusCode::OK, &locator.all(keys).await?)),
        _ => Err(ApiError::bad_request("give either `key` or `keys`")),
    }
}

struct Locator<'a> {
    pool: &'a Pool,
    /// The placement while every upstream serves.
    home: Layout,
    source: Value,
    replicas: usize,
    now: Instant,
}

impl<'a> Locator<'a> {
    fn new(snapshot: &'a Snapshot, request: &LocateRequest) -> Result<Self, ApiError> {
        let pool = find_pool(snapshot, request.pool.as_deref())?;
        let source = match (&request.source, pool.config.key.first()) {
            (None, None) => Err(format!(
                "pool `{}` has no `key`, so its requests go to the least busy upstream",
                pool.config.name
            )),
            // A value that is a table can be named only as `/status` spells it.
            (Some(text), _) => (pool
                .config
                .key
                .iter()
                .find(|value| value.to_string() == *text))
            .map_or_else(|| text.parse(), |value| Ok(value.clone())),
            (None, Some(first)) => Ok(first.clone()),
        };
        let replicas = request.replicas.unwrap_or(DEFAULT_REPLICAS);
        if replicas == 0 {
            return Err(ApiError::bad_request("`replicas` must be at least 1"));
        }
        Ok(Self {
            pool,
            home: pool.layout.with_usable(&vec![true; pool.upstreams.len()]),
            source: source.map_err(ApiError::bad_request)?,
            replicas: replicas.min(pool.upstreams.len().max(1)),
            now: Instant::now(),
        })
    }

    async fn all(&self, keys: Vec<String>) -> Result<Vec<LocateResponse>, ApiError> {
        let most = MAX_KEYS.min(MAX_LISTED / self.replicas);
        if keys.len() > most {
            return Err(ApiError::bad_request(format!(
                "ask for at most {most} keys at once"
            )));
        }
        let mut answers = Vec::new();
        for (index, key) in keys.into_iter().enumerate() {
            let at_key = |cause| ApiError::bad_request(format!("key {}: {cause}", index + 1));
            answers.push(self.locate(key).await.map_err(at_key)?);
            // Requests for `/healthz` share this thread.
            tokio::task::yield_now().await;
        }
        Ok(answers)
    }

    async fn locate(&self, text: String) -> Result<LocateResponse, String> {
        let found = key::typed(&text, &self.source, self.pool.config.algorithm)?;
        let mut upstreams = Balancer(self.pool).locate(found.key(), self.replicas, self.now);
        let session = self.session(found.key()).await;
        let holder = match session {
            Owner::Upstream(index) if Balancer(self.pool).keeps_sessions(index) => Some(index),
            _ => None,
        };
        let (passed_over, mut reason) = match holder {
            Some(holder) => {
                let reason = self.session_reason(holder, upstreams.first().copied());
                upstreams.retain(|&index| index != holder);
                upstreams.insert(0, holder);
                upstreams.truncate(self.replicas);
                (Vec::new(), reason)
            }
            None => {
                let owner = upstreams.first().copied();
                let passed_over = self.passed_over(found.key(), owner);
                let reason = self.lost_session(session) + &self.reason(owner, &passed_over);
                (passed_over, reason)
            }
        };
        if self.pool.config.pin.is_some() && !upstreams.is_empty() {
            reason += "; a client with a pin cookie follows that instead";
        }
        Ok(LocateResponse {
            pool: self.pool.config.name.clone(),
            upstreams: upstreams.iter().map(|&index| self.name(index)).collect(),
            source: self.source.to_string(),
            key_digest: format!("{:08x}", found.digest()),
            reason,
            session: session != Owner::Unplaced,
            passed_over,
            key: text.clone(),
        })
    }

    /// Records nothing, and keeps no session alive.
    async fn session(&self, key: Key<'_>) -> Owner {
        match &self.pool.sessions {
            Some(sessions) => sessions.peek(&key.with_bytes(<[u8]>::to_vec)).await,
            None => Owner::Unplaced,
        }
    }

    fn passed_over(&self, key: Key<'_>, owner: Option<usize>) -> Vec<PassedOver> {
        let most = if self.pool.config.failover {
            MAX_PASSED_OVER
        } else {
            1
        };
        let earlier = (self.home.preference(key)).take_while(|&index| Some(index) != owner);
        let describe = |index| PassedOver {
            name: self.name(index),
            state: self.state(index).to_owned(),
        };
        earlier.take(most).map(describe).collect()
    }

    /// `placed` is where the key would go if it were new.
    fn session_reason(&self, holder: usize, placed: Option<usize>) -> String {
        let mut reason = format!("its session is on {}", self.name(holder));
        let upstream = &self.pool.upstreams[holder];
        if upstream.drain || upstream.health == Health::Down {
            reason += &format!(", which is {}", self.state(holder));
        }
        if let Some(placed) = placed.filter(|&placed| placed != holder) {
            reason += &format!("; as a new key it would go to {}", self.name(placed));
        }
        reason
    }

    /// Why the session table does not decide, to go before the usual reason.
    fn lost_session(&self, session: Owner) -> String {
        match session {
            Owner::Unplaced => String::new(),
            Owner::Upstream(index) => {
                format!("its session is on {}, which is down; ", self.name(index))
            }
            Owner::Gone => "its session's upstream has left the pool; ".into(),
            Owner::Unknown => "its session's upstream is not known to this instance; ".into(),
        }
    }

    fn reason(&self, owner: Option<usize>, passed_over: &[PassedOver]) -> String {
        let config = &self.pool.config;
        let Some(owner) = owner else {
            return match passed_over.first() {
                Some(PassedOver { name, state }) if !config.failover => {
                    format!("refused with 503: its owner {name} is {state}, and `failover` is off")
                }
                _ => "refused with 503: no upstream can take it".to_owned(),
            };
        };
        let name = self.name(owner);
        let rebuilds = config.algorithm.rebuilds();
        let mut reason = match passed_over {
            [] => format!("{name} is first in the key's preference list"),
            _ if rebuilds && passed_over.iter().any(|earlier| earlier.state == "up") => format!(
                "{} is first while every upstream serves, but {} rebuilds its table without \
                 those that do not",
                passed_over[0].name, config.algorithm
            ),
            _ => {
                let describe = |PassedOver { name, state }: &_| format!("{name} is {state}");
                let states: Vec<_> = passed_over.iter().map(describe).collect();
                format!("{name} stands in, since {}", states.join(" and "))
            }
        };
        if self.state(owner) == "down" {
            reason += "; it is down, but no other is up, so it is tried anyway";
        }
        if config.load_bound.is_some() {
            reason += "; under load, `load_bound` may send a request to the next";
        }
        reason
    }

    fn name(&self, index: usize) -> String {
        self.pool.upstreams[index].member.name().to_owned()
    }

    fn state(&self, index: usize) -> &'static str {
        self.pool.state(index, self.now).label()
    }
}

fn find_pool<'a>(snapshot: &'a Snapshot, name: Option<&str>) -> Result<&'a Pool, ApiError> {
    let names = || {
        let names: Vec<_> = (snapshot.pools.iter().map(|pool| &*pool.config.name)).collect();
        names.join(", ")
    };
    match (name, &snapshot.pools[..]) {
        (None, [only]) => Ok(only),
        (None, _) => Err(ApiError::bad_request(format!(
            "name one of the pools: {}",
            names()
        ))),
        (Some(name), pools) => match pools.iter().find(|pool| pool.config.name == name) {
            Some(pool) => Ok(pool),
            None => Err(ApiError::new(
                StatusCode::NOT_FOUND,
                format!("no pool is named `{name}`; the proxy has {}", names()),
            )),
        },
    }
}
