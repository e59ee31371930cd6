//! One client connection, as its requests see it and as they report back to it.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use super::tunnel::Tunnel;
use super::{Download, Worker};
use crate::placement::Key;
use crate::upstream::Tap;

pub struct Session {
    pub worker: Rc<Worker>,
    /// Canonical, and as a PROXY header gave it.
    pub peer: IpAddr,
    pub over_tls: bool,
    pub redirects: bool,
    /// The connection came past `max_connections`.
    pub surplus: bool,
    /// Requests that have begun and not ended.
    pub active: Cell<u32>,
    /// Requests that have ended, wrapping.
    pub ended: Cell<u32>,
    /// Some of a request's body was never read, so HTTP/1 cannot find the next request.
    pub unread: Cell<bool>,
    /// A reply was cut that only a reset can show to be cut.
    pub needs_reset: Cell<bool>,
    /// Whom the reply that was polled last is waiting for.
    pub wait: Cell<Option<Wait>>,
    /// The current request is the last that HTTP/1 carries on this connection.
    pub is_closing: Cell<bool>,
    /// The client has yet to send some of the current request's body.
    pub is_uploading: Cell<bool>,
    /// The current request's body or reply may go past hyper, which is then replaced.
    pub(super) may_pipe: Cell<bool>,
    /// Left by an upload that goes past hyper.
    pub tap: RefCell<Option<Rc<Tap>>>,
    /// Left for the connection to take, once hyper has written what it has.
    pub handover: Cell<Option<Handover>>,
    /// Lets the connection's keyless first requests agree on a pin.
    pub(super) nonce: u64,
    peer_text: OnceCell<Box<[u8]>>,
}

/// The rest of a request, which needs the socket itself.
pub enum Handover {
    Tunnel(Box<Tunnel>),
    Download(Box<Download>),
}

#[derive(Clone, Copy)]
pub enum Wait {
    /// The exchange keeps the time.
    Upstream,
    /// The client has this long to take what it was given.
    Client(Duration),
}

impl Session {
    pub fn new(worker: Rc<Worker>, peer: IpAddr) -> Self {
        Self {
            worker,
            peer: peer.to_canonical(),
            over_tls: false,
            redirects: false,
            surplus: false,
            active: Cell::default(),
            ended: Cell::default(),
            unread: Cell::default(),
            needs_reset: Cell::default(),
            wait: Cell::default(),
            is_closing: Cell::default(),
            is_uploading: Cell::default(),
            may_pipe: Cell::default(),
            tap: RefCell::default(),
            handover: Cell::default(),
            nonce: fastrand::u64(..),
            peer_text: OnceCell::new(),
        }
    }

    pub(super) fn peer_text(&self) -> &[u8] {
        self.peer_text
            .get_or_init(|| Key::address(self.peer).with_bytes(|text| text.into()))
    }
}
