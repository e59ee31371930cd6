//! What a request knows of the connection that it came on.

use std::cell::OnceCell;
use std::fmt::Display;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::error::Error;
use super::private_pools::PrivatePools;
use super::worker::Worker;
use crate::config::Listener;
use crate::placement::Key;

pub struct Client {
    pub worker: Rc<Worker>,
    /// The other end of the socket, or whom its PROXY header named. It may be another proxy.
    pub peer: IpAddr,
    /// The port that the peer connected to.
    pub local_port: u16,
    /// As it was when the connection opened.
    pub listener: Arc<Listener>,
    /// The connection came past `max_connections`, and stays only to be told so.
    pub is_over_limit: bool,
    /// Lets the connection's keyless first requests agree on a pin.
    pub(super) nonce: u64,
    /// Made when a request first authenticates its connection.
    pub(super) private_pools: OnceCell<Box<PrivatePools>>,
    pub(super) certificate: Option<Box<Certificate>>,
    peer_text: OnceCell<Box<[u8]>>,
}

/// The one that the client proved to hold.
pub(super) struct Certificate {
    pub der: Vec<u8>,
    /// As `Client-Cert` carries it (RFC 9440).
    pub header: String,
}

impl Client {
    pub fn new(worker: Rc<Worker>, peer: IpAddr, local_port: u16, listener: Arc<Listener>) -> Self {
        Self {
            worker,
            peer: peer.to_canonical(),
            local_port,
            listener,
            is_over_limit: false,
            nonce: fastrand::u64(..),
            private_pools: OnceCell::new(),
            certificate: None,
            peer_text: OnceCell::new(),
        }
    }

    pub fn set_certificate(&mut self, der: &[u8]) {
        self.certificate = Some(Box::new(Certificate {
            der: der.to_vec(),
            header: format!(":{}:", BASE64.encode(der)),
        }));
    }

    pub fn is_tls(&self) -> bool {
        self.listener.tls.is_some()
    }

    /// Counts and logs a head that never became a request.
    #[cold]
    pub fn refuse(&self, error: &'static Error, detail: impl Display) {
        self.worker.refused(error.refusal, self.peer, detail);
        self.worker.counters().codes.count(error.status);
        super::log_record::write_unparsed(&self.worker, self.peer, error);
    }

    pub(super) fn peer_text(&self) -> &[u8] {
        self.peer_text
            .get_or_init(|| Key::address(self.peer).with_bytes(|text| text.into()))
    }
}
