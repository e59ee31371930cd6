//! An exchange whose response is being passed on.

use std::rc::Rc;
use std::time::Instant;

use crate::proxy::in_flight::InFlight;
use crate::upstream::{ConnectionPool, Exchange};

/// Dropping it unfinished cancels the request upstream.
pub struct Relay {
    pub exchange: Exchange,
    pub connections: Rc<ConnectionPool>,
    pub in_flight: InFlight,
}

impl Relay {
    /// Whether both directions have ended.
    pub fn is_over(&self) -> bool {
        self.exchange.is_finished() && !self.exchange.is_sending()
    }

    /// Frees the upstream's connection for another request, however slow this one's client is.
    pub fn release(self) {
        self.connections.recycle(self.exchange, Instant::now());
    }
}
