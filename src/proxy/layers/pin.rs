//! Sets the `pin` cookie. The `Key` layer reads it.

use http::HeaderValue;
use http::header::SET_COOKIE;

use crate::proxy::caching;
use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};
use crate::routing::Health;
use crate::routing::pin::{self, CookieName, Pins, unix_time};

pub struct Pin<S>(pub S);

impl<S: OutgoingService> OutgoingService for Pin<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let mut response = self.0.call(outgoing).await;
        if let Some(pins) = &outgoing.pool.shared.pins
            && let Some(cookie) = cookie(pins, outgoing, &response)
        {
            response.headers.append(SET_COOKIE, cookie);
            caching::make_private(&mut response.headers);
        }
        response
    }
}

/// The cookie to set, unless the client's own will do.
fn cookie(pins: &Pins, outgoing: &Outgoing<'_>, response: &Response) -> Option<HeaderValue> {
    let (upstream, now) = (response.upstream?, unix_time());
    let (name, issued) = match &outgoing.affinity.pin {
        None => (free_name(pins, outgoing), now),
        // An upstream that failed is no reason to give up the pin that a client has.
        Some(_) if response.error.is_some() => return None,
        Some(pin) if pin.upstream != Some(upstream) && must_stay(pin, outgoing) => return None,
        Some(pin) if pins.is_due(pin, now) => (pin.name, now),
        Some(pin) if pin.is_current && pin.upstream == Some(upstream) => return None,
        Some(pin) => (pin.name, pin.issued),
    };
    let is_https = outgoing.request.values().is_https();
    pins.issue(
        name,
        upstream,
        outgoing.affinity.seed()?,
        issued,
        now,
        is_https,
    )
}

/// Whether the pin's own upstream may well serve the next request, though another served this one.
fn must_stay(pin: &pin::Pin, outgoing: &Outgoing<'_>) -> bool {
    let (request, pool) = (outgoing.request, outgoing.pool);
    match (pin.upstream, pin.unknown) {
        (Some(index), _) => {
            pool.shared.upstreams[index].health == Health::Starting
                || outgoing.was_declined && pool.balancer().keeps_sessions(index)
        }
        (None, Some(id)) => (request.client.worker.unknown_pins).may_turn_up(id, request.began),
        (None, None) => false,
    }
}

/// A name under which a first pin replaces no other pool's.
fn free_name(pins: &Pins, outgoing: &Outgoing<'_>) -> CookieName {
    let request = outgoing.request;
    let mut others = (request.local.snapshot.pools.iter()).filter_map(|pool| pool.pins.as_deref());
    match pins.has_foreign(&request.head.headers) && others.any(|other| pins.collides_with(other)) {
        true => CookieName::Qualified,
        false => CookieName::Plain,
    }
}
