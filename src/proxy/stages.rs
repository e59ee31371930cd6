//! What a layer is given. A request passes through four stages, and each has its kind of service.
//!
//! These traits are `tower::Service` with an `async fn`. That lets a layer borrow the request
//! across its call, where tower's named future would need a box or a hand-written state machine.

use std::borrow::Cow;
use std::rc::Rc;
use std::time::Instant;

use http::HeaderName;

use super::local::{LocalPool, LocalUpstream};
use super::request::Request;
use super::response::Response;
use crate::config::{HeaderEdits, Route};
use crate::routing::Affinity;
use crate::upstream::{ConnectionPool, Exchange, Failure, Settings};
use crate::value::Value;

pub trait RequestService {
    async fn call(&self, request: &Request) -> Box<Response>;
}

pub trait RoutedService {
    async fn call(&self, routed: &Routed<'_>) -> Box<Response>;
}

pub trait OutgoingService {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response>;
}

pub trait AttemptService {
    async fn call(&self, attempt: &mut Attempt<'_>) -> Result<Answer, Failure>;
}

pub struct Routed<'a> {
    pub request: &'a Request,
    pub route: &'a Route,
    /// The route's index in the config.
    pub index: usize,
    /// How much of the path the route's `path` matched.
    pub prefix_len: usize,
}

/// A request on its way to a pool. Layers record their changes here and leave `request` as it
/// arrived, so that a key is read from what the client sent.
pub struct Outgoing<'a> {
    pub request: &'a Request,
    pub route: &'a Route,
    pub prefix_len: usize,
    pub pool: &'a LocalPool,
    /// The pool's, with the route's timeouts.
    pub settings: Settings,
    /// The path and query to send.
    pub target: Cow<'a, str>,
    pub edits: Option<Cow<'a, HeaderEdits>>,
    /// What decides the upstream. The `Key` layer fills it in.
    pub affinity: Affinity<'a>,
    /// An upstream answered with a status in `retry_on`, and another was tried.
    pub was_declined: bool,
}

/// One try at one upstream.
pub struct Attempt<'a> {
    pub outgoing: &'a Outgoing<'a>,
    pub upstream: &'a LocalUpstream,
    /// The upstream's index in the pool.
    pub index: usize,
    pub began: Instant,
    /// Where its connection comes from and goes back to.
    pub connections: Rc<ConnectionPool>,
    pub needs_new_connection: bool,
    /// An earlier attempt sent this request, and lost its connection.
    pub is_replay: bool,
    /// Headers for this upstream alone.
    pub headers: Vec<(&'static HeaderName, String)>,
}

/// An upstream's response head, and the exchange that its body will come from.
pub struct Answer {
    pub response: Box<Response>,
    pub exchange: Exchange,
}

impl<'a> Outgoing<'a> {
    /// Where the key is looked for.
    pub fn key_values(&self) -> &'a [Value] {
        self.route.key_or(&self.pool.shared.config.key)
    }
}
