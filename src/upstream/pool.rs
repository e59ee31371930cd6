//! One worker's open connections to one upstream.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::dial::dial;
use super::exchange::{self, Exchange};
use super::failure::Failure;
use super::head::RequestHead;
use super::settings::{MAX_IDLE_TIME, Settings};
use super::target::Target;
use super::upload::Upload;
use super::{http1, http2};
use crate::config::Protocol;

/// Idle HTTP/1 connections beyond this many are closed.
const MAX_IDLE: usize = 1024;

/// In effect, never.
const PRIVATE_IDLE_TIME: Duration = Duration::from_secs(24 * 3600);

pub struct ConnectionPool {
    pub target: Arc<Target>,
    /// A stack, so that a few connections stay hot and the surplus expires.
    #[expect(
        clippy::vec_box,
        reason = "a connection keeps its box while it is in use"
    )]
    idle: RefCell<Vec<Box<http1::Connection>>>,
    max_idle_time: Duration,
    http2: http2::Pool,
    is_retired: Cell<bool>,
}

/// A connection that is ready for one request.
pub struct Connection(Checkout);

enum Checkout {
    Http1(Box<http1::Connection>),
    Http2(http2::Permit),
}

impl Connection {
    /// Whether it was opened for this request.
    pub fn is_new(&self) -> bool {
        match &self.0 {
            Checkout::Http1(connection) => connection.is_new(),
            Checkout::Http2(permit) => !permit.is_reused,
        }
    }
}

impl ConnectionPool {
    pub fn new(target: Arc<Target>) -> Self {
        Self {
            target,
            idle: RefCell::default(),
            max_idle_time: MAX_IDLE_TIME,
            http2: http2::Pool::default(),
            is_retired: Cell::new(false),
        }
    }

    /// A pool for one client, whose connections stay for as long as the pool does.
    pub fn private(target: Arc<Target>) -> Self {
        Self {
            max_idle_time: PRIVATE_IDLE_TIME,
            ..Self::new(target)
        }
    }

    /// A connection that is already open, if there is one.
    pub fn checkout(
        &self,
        is_idempotent: bool,
        upload: &Upload,
        now: Instant,
    ) -> Option<Connection> {
        if self.target.protocol == Protocol::Http2 {
            let permit = self.http2.checkout(upload.length())?;
            return Some(Connection(Checkout::Http2(permit)));
        }
        // A request that cannot be sent twice is worth a system call to avoid a dead connection.
        let ask_kernel = !is_idempotent || !upload.is_absent();
        let mut idle = self.idle.borrow_mut();
        while let Some(mut connection) = idle.pop() {
            if connection.is_usable(now, ask_kernel) {
                return Some(Connection(Checkout::Http1(connection)));
            }
        }
        None
    }

    /// A new connection, for a body of `length`. With HTTP/2, requests that come together share it.
    pub async fn connect(
        &self,
        length: Option<u64>,
        settings: &Settings,
    ) -> Result<Connection, Failure> {
        let checkout = match self.target.protocol {
            Protocol::Http1 => dial(&self.target, settings.connect_timeout)
                .await
                .map(|stream| Checkout::Http1(Box::new(http1::Connection::new(stream)))),
            Protocol::Http2 => (self.http2.connect(&self.target, length, settings))
                .await
                .map(Checkout::Http2),
        };
        checkout.map(Connection).map_err(Failure::unsent)
    }

    /// Begins an exchange on a connection from this pool.
    pub fn start(
        &self,
        connection: Connection,
        head: &impl RequestHead,
        upload: &Upload,
        settings: &Settings,
    ) -> Result<Exchange, Failure> {
        Ok(Exchange(match connection.0 {
            Checkout::Http1(mut connection) => {
                connection.start(head, &self.target.authority, upload, settings);
                exchange::Protocol::Http1(connection)
            }
            Checkout::Http2(permit) => {
                let stream = http2::Stream::start(permit, &self.target, head, upload, settings)?;
                exchange::Protocol::Http2(Box::new(stream))
            }
        }))
    }

    /// Keeps the exchange's connection if it ended cleanly. `now` may be early, never late.
    pub fn recycle(&self, exchange: Exchange, now: Instant) {
        if let exchange::Protocol::Http1(mut connection) = exchange.0 {
            let mut idle = self.idle.borrow_mut();
            let has_room = !self.is_retired.get() && idle.len() < MAX_IDLE;
            if has_room && connection.make_idle(now, self.max_idle_time) {
                idle.push(connection);
            }
        }
    }

    /// Closes the connections that have expired, or that the upstream has closed.
    pub fn sweep(&self, now: Instant) {
        self.idle
            .borrow_mut()
            .retain_mut(|connection| connection.is_usable(now, false));
        self.http2.sweep(now);
    }

    /// Gives up the idle connections' descriptors.
    pub fn close_idle(&self) {
        self.idle.borrow_mut().clear();
    }

    /// Keeps no idle connection from now on, though streams may hold this pool for long.
    pub fn retire(&self) {
        self.is_retired.set(true);
        self.http2.clear();
        self.close_idle();
    }
}
