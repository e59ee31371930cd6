//! One HTTP/2 connection to an upstream, and the permits to open streams on it.

use std::cell::Cell;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::client::SendRequest;

use crate::upstream::dial::dial;
use crate::upstream::failure::Cause;
use crate::upstream::settings::{MAX_IDLE_TIME, Settings};
use crate::upstream::target::Target;

pub(super) const MAX_STREAMS: usize = 100;
const STREAM_WINDOW: u32 = 256 * 1024;

/// Room for every stream's window, so that stalled streams cannot starve the rest.
const CONNECTION_WINDOW: u32 = 2 * STREAM_WINDOW * MAX_STREAMS as u32;

/// `h2` charges up to 255 bytes for each small unread frame, and closes the connection past this.
/// Four stalled streams can each fill their window with single bytes.
const SMALL_FRAME_BUDGET: usize = 4 * 256 * STREAM_WINDOW as usize;

/// How much of the upstream's connection window is sure to be open: it starts at 65,535 bytes, and
/// servers refill it once half is used. A body that the upstream does not read keeps its part, so
/// bodies share a connection only while they fit in this together.
const SEND_WINDOW: u64 = 32 * 1024;

/// Servers close a connection on which too many streams are cancelled, with all its other streams.
const MAX_CANCELLED: u32 = 100;

pub(super) struct Connection {
    sender: SendRequest<Bytes>,
    streams: Cell<usize>,
    /// How much of `SEND_WINDOW` its streams may use.
    claimed: Cell<u64>,
    cancelled: Cell<u32>,
    /// Takes no new streams.
    is_retired: Cell<bool>,
    idle_since: Cell<Option<Instant>>,
    /// When the first request went out that no response, to it or to any other, has followed.
    silent_since: Cell<Option<Instant>>,
}

/// The right to one stream.
pub struct Permit {
    connection: Rc<Connection>,
    claim: u64,
    pub is_reused: bool,
}

impl Connection {
    /// Connects, and waits for the upstream's settings.
    pub async fn open(target: &Target, settings: &Settings) -> Result<Rc<Self>, Cause> {
        let stream = dial(target, settings.connect_timeout).await?;
        let (sender, mut driver) = h2::client::Builder::new()
            .enable_push(false)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .data_frame_budget(SMALL_FRAME_BUDGET)
            .max_local_error_reset_streams(None)
            .max_send_buffer_size(STREAM_WINDOW as usize)
            .max_header_list_size(u32::try_from(settings.max_header_size).unwrap_or(u32::MAX))
            .handshake(stream)
            .await
            .map_err(Cause::of_http2)?;
        // The upstream's settings, with its stream limit, come before its answer to a ping.
        if let Some(mut pings) = driver.ping_pong() {
            tokio::select! {
                pong = pings.ping(h2::Ping::opaque()) => pong.map(|_| ()).map_err(no_handshake)?,
                ended = &mut driver => return Err(ended.map_or_else(no_handshake, |()| Cause::Closed(None))),
            }
        }
        let connection = Rc::new(Self {
            sender,
            streams: Cell::new(0),
            claimed: Cell::new(0),
            cancelled: Cell::new(0),
            is_retired: Cell::new(false),
            idle_since: Cell::new(None),
            silent_since: Cell::new(None),
        });
        let weak = Rc::downgrade(&connection);
        tokio::task::spawn_local(async move {
            // Each stream reports its own failure.
            let _ = driver.await;
            if let Some(connection) = weak.upgrade() {
                connection.is_retired.set(true);
            }
        });
        Ok(connection)
    }

    pub fn max_streams(&self) -> usize {
        self.sender.current_max_send_streams().min(MAX_STREAMS)
    }

    /// Whether it can take a request with a body of `length`.
    pub fn has_room(&self, length: Option<u64>) -> bool {
        !self.is_retired.get()
            && self.claimed.get() + claim(length) <= SEND_WINDOW
            && self.streams.get() < self.max_streams()
    }

    /// Whether it is worth keeping. This starts the clock of one that has no stream.
    pub fn is_wanted(&self, now: Instant) -> bool {
        let since = (self.streams.get() == 0).then(|| self.idle_since.get().unwrap_or(now));
        self.idle_since.set(since);
        !self.is_retired.get() && since.is_none_or(|since| now - since < MAX_IDLE_TIME)
    }

    /// Notices a GOAWAY that no request has met yet.
    pub fn retire_if_closing(&self) {
        let mut cx = Context::from_waker(Waker::noop());
        if let Poll::Ready(Err(_)) = self.sender.clone().poll_ready(&mut cx) {
            self.is_retired.set(true);
        }
    }
}

impl Permit {
    pub(super) fn new(connection: Rc<Connection>, length: Option<u64>, is_reused: bool) -> Self {
        let claim = claim(length);
        connection.streams.update(|count| count + 1);
        connection.claimed.update(|claimed| claimed + claim);
        connection.idle_since.set(None);
        (connection.silent_since).update(|since| since.or_else(|| Some(Instant::now())));
        Self {
            connection,
            claim,
            is_reused,
        }
    }

    pub fn sender(&self) -> SendRequest<Bytes> {
        self.connection.sender.clone()
    }

    /// Gives back the part of the window that a body of `length`, now whole, cannot use.
    pub fn body_ended(&mut self, length: u64) {
        let unused = self.claim.saturating_sub(length);
        self.connection.claimed.update(|claimed| claimed - unused);
        self.claim -= unused;
    }

    /// Notes a sign of life.
    pub fn heard(&self) {
        self.connection.silent_since.set(None);
    }

    /// Notes that the stream was given up before its end.
    pub fn cancelled(&self) {
        self.connection.cancelled.update(|count| count + 1);
        if self.connection.cancelled.get() >= MAX_CANCELLED {
            self.retire();
        }
    }

    /// A connection can die with no reset, as when a firewall forgets it, and requests that keep
    /// coming would keep it in use. Pings would tell too, but gRPC servers punish them.
    pub fn retire_if_silent_for(&self, time: Duration) {
        if (self.connection.silent_since.get()).is_some_and(|since| since.elapsed() >= time) {
            self.retire();
        }
    }

    /// Keeps further requests off this connection.
    pub fn retire(&self) {
        self.connection.is_retired.set(true);
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.body_ended(0);
        self.connection.streams.update(|count| count - 1);
    }
}

fn claim(length: Option<u64>) -> u64 {
    length.map_or(SEND_WINDOW, |length| length.min(SEND_WINDOW))
}

fn no_handshake(error: h2::Error) -> Cause {
    Cause::Connect(std::io::Error::other(format!(
        "no HTTP/2 handshake: {error}"
    )))
}
