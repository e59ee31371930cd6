//! A request's place in a trace, and its spans by OpenTelemetry's HTTP conventions.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use http::header::{HOST, USER_AGENT};
use http::uri::Authority;
use http::{Method, StatusCode, Version};

use super::head::Head;
use crate::config::{Config, Route};
use crate::traces::{Context, Kind, Span, Tracer};
use crate::value::{Source, Value};

const REDACTED: &str = "/REDACTED";

/// The request and its response's body hold this. The span ends when both have let go.
pub struct RequestTrace {
    context: Context,
    /// The client's `traceparent` was valid, so its `tracestate` may go on.
    pub has_parent: bool,
    pub span: OpenSpan,
    /// As far as it can be shown.
    path: RefCell<String>,
    attempts: Cell<u32>,
}

/// A span that ends on drop, so also when its client leaves. It is empty unless it is sampled.
pub struct OpenSpan {
    tracer: Arc<Tracer>,
    span: RefCell<Option<Span>>,
}

impl RequestTrace {
    pub fn start(tracer: Arc<Tracer>, head: &Head, is_https: bool) -> Self {
        let parent = Context::of(&head.headers);
        let context = tracer.decide(parent);
        let span = OpenSpan::start(tracer, head, Kind::Server, context, parent);
        span.edit(|span| {
            span.text("url.scheme", if is_https { "https" } else { "http" });
            span.text("url.path", REDACTED);
            span.text("network.protocol.version", version(head.version));
        });
        Self {
            context,
            has_parent: parent.is_some(),
            span,
            path: REDACTED.to_owned().into(),
            attempts: Cell::new(0),
        }
    }

    /// The trace's id, if there will be a trace to find by it.
    pub fn sampled_id(&self) -> Option<u128> {
        self.context.is_sampled.then_some(self.context.trace)
    }

    /// Adds what the client sent, less each part in which a key of this route may lie.
    pub fn set_route(&self, head: &Head, config: &Config, route: &Route, prefix_len: usize) {
        self.span.edit(|span| {
            let reads = |is_it: fn(&Source) -> bool| reads(config, route, is_it);
            let (path, prefix) = (head.uri.path(), &head.target()[..prefix_len]);
            let shown = match reads(|source| {
                matches!(source, Source::Path | Source::PathSegment(_) | Source::Uri)
            }) {
                true => format!("{prefix}{REDACTED}"),
                false => path.to_owned(),
            };
            span.text("url.path", &shown);
            self.path.replace(shown);
            if !reads(Source::is_address) {
                span.text("client.address", head.client.to_string());
            }
            if !reads(|source| [Source::Host, Source::Header(HOST)].contains(source)) {
                server(span, head.host().unwrap_or_default());
            }
            if let Some(agent) = head.headers.get(USER_AGENT)
                && !reads(|source| *source == Source::Header(USER_AGENT))
            {
                span.text("user_agent.original", agent);
            }
            if !prefix.is_empty() {
                span.text("http.route", prefix);
                span.name = format!("{} {prefix}", span.name);
            }
        });
    }

    /// The span of one try at an upstream, and the context to send there.
    pub fn attempt(&self, head: &Head, authority: &str, is_tls: bool) -> (OpenSpan, Context) {
        let (context, tracer) = (self.context.child(), self.span.tracer.clone());
        let span = OpenSpan::start(tracer, head, Kind::Client, context, Some(self.context));
        let earlier = self.attempts.replace(self.attempts.get() + 1);
        span.edit(|span| {
            let scheme = if is_tls { "https" } else { "http" };
            span.text(
                "url.full",
                format!("{scheme}://{authority}{}", self.path.borrow()),
            );
            server(span, authority.as_bytes());
            if earlier > 0 {
                span.number("http.request.resend_count", earlier);
            }
        });
        (span, context)
    }

    pub fn has_retried(&self) -> bool {
        self.attempts.get() > 1
    }
}

impl OpenSpan {
    fn start(
        tracer: Arc<Tracer>,
        head: &Head,
        kind: Kind,
        context: Context,
        parent: Option<Context>,
    ) -> Self {
        let span = context.is_sampled.then(|| {
            // A client could make up any number of others.
            let method = Some(&head.method)
                .filter(|method| is_standard(method))
                .map(Method::as_str);
            let mut span = Span::start(method.unwrap_or("HTTP"), kind, context, parent);
            span.text("http.request.method", method.unwrap_or("_OTHER"));
            span
        });
        Self {
            tracer,
            span: span.into(),
        }
    }

    pub fn edit(&self, edit: impl FnOnce(&mut Span)) {
        self.span.borrow_mut().as_mut().map(edit);
    }

    /// A status from `first_error` on makes the span an error.
    pub fn set_status(&self, status: StatusCode, first_error: StatusCode) {
        self.edit(|span| {
            span.number("http.response.status_code", status.as_u16());
            if status >= first_error {
                span.fail(status.as_str());
            }
        });
    }
}

impl Drop for OpenSpan {
    fn drop(&mut self) {
        if let Some(span) = self.span.take() {
            self.tracer.end(span);
        }
    }
}

/// Whether a key of `route` has such a source. A route that answers by itself, as with a redirect,
/// may have caught a request that holds the key of any other.
fn reads(config: &Config, route: &Route, is_it: fn(&Source) -> bool) -> bool {
    let reads = |route: &Route| {
        let keys = (route.pools()).flat_map(|pool| route.key_or(&config.pools[pool].key));
        keys.flat_map(Value::sources).any(is_it)
    };
    match route.pools().next() {
        Some(_) => reads(route),
        None => config.routes.iter().any(reads),
    }
}

fn server(span: &mut Span, authority: &[u8]) {
    if let Ok(authority) = Authority::try_from(authority) {
        span.text("server.address", authority.host().trim_matches(['[', ']']));
        if let Some(port) = authority.port_u16() {
            span.number("server.port", port);
        }
    }
}

fn is_standard(method: &Method) -> bool {
    method.is_idempotent() || matches!(*method, Method::POST | Method::PATCH | Method::CONNECT)
}

fn version(version: Version) -> &'static str {
    match version {
        Version::HTTP_10 => "1.0",
        Version::HTTP_2 => "2",
        Version::HTTP_3 => "3",
        _ => "1.1",
    }
}
