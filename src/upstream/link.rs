//! One worker's open connections to one upstream.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::dial::dial;
use super::exchange::Kind;
use super::{Exchange, Failure, RequestHead, Settings, Target, Upload, http1, http2};
use crate::config::Protocol;

/// Idle HTTP/1 connections beyond this many are closed.
const MAX_IDLE: usize = 1024;

/// How long a connection of either protocol idles at most.
pub(super) const MAX_IDLE_TIME: Duration = Duration::from_secs(55);

#[derive(Debug)]
pub struct Link {
    pub target: Arc<Target>,
    /// A stack, so that a few connections stay hot and the surplus expires.
    #[expect(
        clippy::vec_box,
        reason = "a connection keeps its box while it is in use"
    )]
    idle: RefCell<Vec<Box<http1::Connection>>>,
    shared: http2::Connections,
    is_retired: Cell<bool>,
}

impl Link {
    pub fn new(target: Arc<Target>) -> Self {
        Self {
            target,
            idle: RefCell::default(),
            shared: http2::Connections::default(),
            is_retired: Cell::new(false),
        }
    }

    /// Starts an exchange on a connection that is already open, if there is one.
    pub fn reuse(
        &self,
        head: &impl RequestHead,
        upload: &Upload,
        settings: &Settings,
        now: Instant,
    ) -> Option<Result<Exchange, Failure>> {
        if self.target.protocol == Protocol::Http2 {
            let seat = self.shared.seat()?;
            return Some(self.call(seat, head, upload, settings));
        }
        // A request that cannot be sent twice is worth a system call to avoid a dead connection.
        let careful = !head.method().is_idempotent() || !upload.is_absent();
        let mut idle = self.idle.borrow_mut();
        while let Some(mut connection) = idle.pop() {
            if connection.is_usable(now, careful) {
                connection.start(head, &self.target.authority, upload, settings);
                return Some(Ok(Exchange(Kind::Http1(connection))));
            }
        }
        None
    }

    /// Starts an exchange on a new connection. With HTTP/2, requests that come together share it.
    pub async fn open(
        &self,
        head: &impl RequestHead,
        upload: &Upload,
        settings: &Settings,
    ) -> Result<Exchange, Failure> {
        if self.target.protocol == Protocol::Http2 {
            let seat = self
                .shared
                .open(&self.target, settings)
                .await
                .map_err(Failure::unsent)?;
            return self.call(seat, head, upload, settings);
        }
        let stream = dial(&self.target, settings.connect_timeout)
            .await
            .map_err(Failure::unsent)?;
        let mut connection = Box::new(http1::Connection::new(stream));
        connection.start(head, &self.target.authority, upload, settings);
        Ok(Exchange(Kind::Http1(connection)))
    }

    /// Keeps the exchange's connection if it ended cleanly. `now` may be early, never late.
    pub fn recycle(&self, exchange: Exchange, now: Instant) {
        if let Kind::Http1(mut connection) = exchange.0 {
            let mut idle = self.idle.borrow_mut();
            if !self.is_retired.get() && idle.len() < MAX_IDLE && connection.rest(now) {
                idle.push(connection);
            }
        }
    }

    /// Closes the connections that have expired, or that the upstream has closed.
    pub fn sweep(&self, now: Instant) {
        self.idle
            .borrow_mut()
            .retain_mut(|connection| connection.is_usable(now, false));
        self.shared.sweep(now);
    }

    /// Gives up the idle connections' descriptors.
    pub fn close_idle(&self) {
        self.idle.borrow_mut().clear();
    }

    /// Keeps no idle connection from now on, though streams may hold this link for long.
    pub fn retire(&self) {
        self.is_retired.set(true);
        self.shared.forget();
        self.close_idle();
    }

    fn call(
        &self,
        seat: http2::Seat,
        head: &impl RequestHead,
        upload: &Upload,
        settings: &Settings,
    ) -> Result<Exchange, Failure> {
        let call = http2::Call::start(seat, &self.target, head, upload, settings)?;
        Ok(Exchange(Kind::Http2(Box::new(call))))
    }
}
