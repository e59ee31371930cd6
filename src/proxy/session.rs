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
    // Fixed once the connection is open.
    pub worker: Rc<Worker>,
    /// Canonical, and as a PROXY header gave it.
    pub peer: IpAddr,
    peer_text: OnceCell<Box<[u8]>>,
    pub over_tls: bool,
    pub redirects: bool,
    /// The connection came past `max_connections`.
    pub surplus: bool,
    /// Lets the connection's keyless first requests agree on a pin.
    pub(super) nonce: u64,

    // Written by requests of any version, for the connection's timeouts.
    /// Requests that have begun and not ended.
    pub active: Cell<u32>,
    /// Requests that have ended, wrapping.
    pub ended: Cell<u32>,
    /// Whom the reply that was polled last is waiting for.
    pub wait: Cell<Option<Wait>>,

    // Of the one request that HTTP/1 carries at a time. They mean nothing on HTTP/2.
    /// It is the connection's last.
    pub is_closing: Cell<bool>,
    /// The client has yet to send some of its body.
    pub is_uploading: Cell<bool>,
    /// It ended that way, so the next request cannot be found.
    pub has_unread_body: Cell<bool>,
    /// Its reply was cut, and only a reset can show that.
    pub needs_reset: Cell<bool>,
    /// Its body or its reply may go past hyper, which is then replaced.
    pub(super) may_pipe: Cell<bool>,
    /// Left by an upload that goes past hyper.
    pub tap: RefCell<Option<Rc<Tap>>>,
    /// Left for the connection to take, once hyper has written what it has.
    pub handover: Cell<Option<Handover>>,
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
            has_unread_body: Cell::default(),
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
