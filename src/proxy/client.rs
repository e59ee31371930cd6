//! What a request knows of the connection that it came on.

use std::cell::OnceCell;
use std::fmt::Display;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use super::error::Error;
use super::worker::Worker;
use crate::config::Listener;
use crate::placement::Key;

pub struct Client {
    pub worker: Rc<Worker>,
    /// The other end of the socket, or whom its PROXY header named. It may be another proxy.
    pub peer: IpAddr,
    /// As it was when the connection opened.
    pub listener: Arc<Listener>,
    /// The connection came past `max_connections`, and stays only to be told so.
    pub is_over_limit: bool,
    /// Lets the connection's keyless first requests agree on a pin.
    pub(super) nonce: u64,
    peer_text: OnceCell<Box<[u8]>>,
}

impl Client {
    pub fn new(
        worker: Rc<Worker>,
        peer: IpAddr,
        listener: Arc<Listener>,
        is_over_limit: bool,
    ) -> Self {
        Self {
            worker,
            peer: peer.to_canonical(),
            listener,
            is_over_limit,
            nonce: fastrand::u64(..),
            peer_text: OnceCell::new(),
        }
    }

    pub fn is_tls(&self) -> bool {
        self.listener.tls.is_some()
    }

    /// Counts and logs a head that never became a request.
    #[cold]
    pub fn refuse(&self, error: &'static Error, detail: impl Display) {
        self.worker.refused(error.refusal, self.peer, detail);
        super::log_record::write_unparsed(&self.worker, self.peer, error);
    }

    pub(super) fn peer_text(&self) -> &[u8] {
        self.peer_text
            .get_or_init(|| Key::address(self.peer).with_bytes(|text| text.into()))
    }
}
