//! What the control task and all workers share, and the commands that a worker takes.

use std::net::{IpAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{mpsc, oneshot};

use super::limit::{ConnectionLimit, Slot};
use super::listen::Port;
#[cfg(feature = "http3")]
use super::udp::Unread;
use crate::config::Listener;
use crate::routing::Snapshot;
use crate::telemetry::AccessLog;
use crate::telemetry::stats::ServerStats;

/// All workers as a group. What one of them keeps to itself is a [`crate::proxy::Worker`].
pub struct Workers {
    /// One for each worker.
    pub inboxes: Vec<mpsc::UnboundedSender<Command>>,
    pub connections: ConnectionLimit,
    pub snapshots: Arc<ArcSwap<Snapshot>>,
    pub stats: Arc<ServerStats>,
    pub access: AccessLog,
}

pub enum Command {
    /// Accept from `port` until `stop` closes, and hold `alive` until then.
    Accept {
        port: Arc<Port>,
        stop: oneshot::Receiver<()>,
        alive: mpsc::Sender<()>,
    },
    Serve(Accepted),
    /// Accept from `port` until it closes, and hold `alive` until then.
    #[cfg(feature = "http3")]
    AcceptQuic {
        port: Unread,
        alive: mpsc::Sender<()>,
    },
    #[cfg(feature = "http3")]
    ServeQuic(Box<AcceptedQuic>),
    /// End once nothing is open.
    Drain {
        idle_grace: Duration,
    },
    Stop,
}

pub struct Accepted {
    pub stream: TcpStream,
    pub peer: IpAddr,
    pub local_port: u16,
    pub listener: Arc<Listener>,
    pub slot: Slot,
}

/// A QUIC connection whose handshake is yet to be answered.
#[cfg(feature = "http3")]
pub struct AcceptedQuic {
    pub incoming: quinn::Incoming,
    pub config: Arc<quinn::ServerConfig>,
    /// Held through the handshake, if the client has not proved its address.
    pub unproven: Option<Arc<()>>,
    /// Held for as long as the connection needs its port.
    pub port_is_closing: tokio::sync::watch::Receiver<bool>,
    pub local_port: u16,
    pub listener: Arc<Listener>,
    pub slot: Slot,
}

impl Workers {
    pub fn send(&self, worker: usize, command: Command) {
        // A worker that has ended needs no commands.
        let _ = self.inboxes[worker].send(command);
    }

    pub fn send_all(&self, command: impl Fn() -> Command) {
        (0..self.inboxes.len()).for_each(|worker| self.send(worker, command()));
    }
}
