//! One worker's HTTP/2 connections to one upstream, and the streams free on each.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::client::SendRequest;
use tokio::sync::Semaphore;

use super::broken;
use crate::upstream::dial::dial;
use crate::upstream::link::MAX_IDLE_TIME;
use crate::upstream::{Cause, Settings, Target};

const MAX_STREAMS: usize = 100;
const STREAM_WINDOW: u32 = 256 * 1024;

/// Room for every stream's window, so that stalled streams cannot starve the rest.
const CONNECTION_WINDOW: u32 = 2 * STREAM_WINDOW * MAX_STREAMS as u32;

/// `h2` charges up to 255 bytes for each small unread frame, and closes the connection past this.
/// Four stalled streams can each fill their window with single bytes.
const SMALL_FRAME_BUDGET: usize = 4 * 256 * STREAM_WINDOW as usize;

#[derive(Debug)]
pub struct Connections {
    open: RefCell<Vec<Rc<Shared>>>,
    /// The turn to dial. Without it, a burst would open a connection for each request.
    dialling: Semaphore,
}

#[derive(Debug)]
struct Shared {
    sender: SendRequest<Bytes>,
    streams: Cell<usize>,
    /// Takes no new streams.
    retired: Cell<bool>,
    idle_since: Cell<Option<Instant>>,
    /// When the first request went out that no reply, to it or to any other, has followed.
    silent_since: Cell<Option<Instant>>,
}

/// The right to one stream.
#[derive(Debug)]
pub struct Seat {
    shared: Rc<Shared>,
    pub reused: bool,
}

impl Default for Connections {
    fn default() -> Self {
        Self {
            open: RefCell::default(),
            dialling: Semaphore::new(1),
        }
    }
}

impl Connections {
    pub fn seat(&self) -> Option<Seat> {
        let open = self.open.borrow();
        let shared = open.iter().find(|shared| {
            !shared.retired.get()
                && shared.streams.get() < shared.sender.current_max_send_streams().min(MAX_STREAMS)
        })?;
        Some(Seat::new(shared.clone(), true))
    }

    pub async fn open(&self, target: &Target, settings: &Settings) -> Result<Seat, Cause> {
        let seat = async {
            let _turn = self.dialling.acquire().await;
            self.retire_closing();
            if let Some(seat) = self.seat() {
                return Ok(seat);
            }
            let shared = connect(target, settings).await?;
            self.open.borrow_mut().push(shared.clone());
            Ok(Seat::new(shared, false))
        };
        tokio::time::timeout(settings.connect_timeout, seat)
            .await
            .unwrap_or(Err(Cause::ConnectTimeout))
    }

    pub fn forget(&self) {
        self.open.borrow_mut().clear();
    }

    /// `h2` closes a connection once it is forgotten here and its streams have ended.
    pub fn sweep(&self, now: Instant) {
        self.open.borrow_mut().retain(|shared| {
            let since = (shared.streams.get() == 0).then(|| shared.idle_since.get().unwrap_or(now));
            shared.idle_since.set(since);
            !shared.retired.get() && since.is_none_or(|since| now - since < MAX_IDLE_TIME)
        });
    }

    /// An upstream that restarts sends GOAWAY on all connections at once. A request that has met
    /// one of them must not spend its second chance on the next.
    fn retire_closing(&self) {
        let mut cx = Context::from_waker(Waker::noop());
        for shared in self.open.borrow().iter() {
            if let Poll::Ready(Err(_)) = shared.sender.clone().poll_ready(&mut cx) {
                shared.retired.set(true);
            }
        }
    }
}

async fn connect(target: &Target, settings: &Settings) -> Result<Rc<Shared>, Cause> {
    let stream = dial(target, settings.connect_timeout).await?;
    let (sender, mut connection) = h2::client::Builder::new()
        .enable_push(false)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .data_frame_budget(SMALL_FRAME_BUDGET)
        .max_send_buffer_size(STREAM_WINDOW as usize)
        .max_header_list_size(u32::try_from(settings.max_header_size).unwrap_or(u32::MAX))
        .handshake(stream)
        .await
        .map_err(broken)?;
    // The upstream's settings, with its stream limit, come before its answer to a ping.
    if let Some(mut pings) = connection.ping_pong() {
        tokio::select! {
            pong = pings.ping(h2::Ping::opaque()) => pong.map(|_| ()).map_err(refused)?,
            ended = &mut connection => return Err(ended.map_or_else(refused, |()| Cause::Closed(None))),
        }
    }
    let shared = Rc::new(Shared {
        sender,
        streams: Cell::new(0),
        retired: Cell::new(false),
        idle_since: Cell::new(None),
        silent_since: Cell::new(None),
    });
    let watched = Rc::downgrade(&shared);
    tokio::task::spawn_local(async move {
        // Each stream reports its own failure.
        let _ = connection.await;
        if let Some(shared) = watched.upgrade() {
            shared.retired.set(true);
        }
    });
    Ok(shared)
}

fn refused(error: h2::Error) -> Cause {
    Cause::Connect(std::io::Error::other(format!(
        "no HTTP/2 handshake: {error}"
    )))
}

impl Seat {
    fn new(shared: Rc<Shared>, reused: bool) -> Self {
        shared.streams.set(shared.streams.get() + 1);
        shared.idle_since.set(None);
        (shared.silent_since).update(|since| since.or_else(|| Some(Instant::now())));
        Self { shared, reused }
    }

    pub fn sender(&self) -> SendRequest<Bytes> {
        self.shared.sender.clone()
    }

    /// Notes a sign of life.
    pub fn heard(&self) {
        self.shared.silent_since.set(None);
    }

    /// A connection can die with no reset, as when a firewall forgets it, and requests that keep
    /// coming would keep it in use. Pings would tell too, but gRPC servers punish them.
    pub fn retire_if_silent_for(&self, time: Duration) {
        if (self.shared.silent_since.get()).is_some_and(|since| since.elapsed() >= time) {
            self.retire();
        }
    }

    /// Keeps further requests off this connection.
    pub fn retire(&self) {
        self.shared.retired.set(true);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.shared.streams.set(self.shared.streams.get() - 1);
    }
}
