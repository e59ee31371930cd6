//! Listeners, workers and client connections.
//!
//! Each worker is a thread with a runtime of its own. One of them accepts for each listener and
//! hands each connection to the worker that has fewest; it then stays there. `SO_REUSEPORT` would
//! spread a few connections unevenly, and let a second process share the port by mistake.
//!
//! A connection goes from `accept` to `connection`, through `preamble` if it has a PROXY header or
//! TLS, and then to `http1`, which passes it to `http2` if the client speaks that. `http3` has ports
//! of its own, in `udp`. All three give each request to [`crate::proxy::service`].

mod accept;
mod connection;
mod descriptors;
mod http1;
mod http2;
#[cfg(feature = "http3")]
mod http3;
mod inherited;
mod limit;
mod listen;
mod preamble;
mod proxy_protocol;
mod socket;
#[cfg(test)]
mod tests;
#[cfg(feature = "http3")]
mod udp;
mod wakers;
mod worker;
mod workers;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{mpsc, oneshot};
use tracing::warn;

use crate::config::Listener;
use crate::routing::Snapshot;
use crate::telemetry::AccessLog;
use crate::telemetry::stats::ServerStats;
pub use descriptors::raise_descriptor_limit;
pub use inherited::{Inherited, Role, Socket};
use limit::ConnectionLimit;
pub use listen::BindError;
use listen::Port;
#[cfg(feature = "http3")]
use udp::{UdpBinding, UdpPorts};
use workers::{Command, Workers};

/// Closing an idle HTTP/1 connection may cross its next request. So after an upgrade it stays for
/// this long, and a busy client is told to reconnect by a response.
const RETIREMENT_GRACE: Duration = Duration::from_secs(5);

/// The TCP port that the kernel picks for port 0 may be taken for UDP.
const PORT_0_TRIES: usize = 8;

pub struct Server {
    workers: Arc<Workers>,
    open: Vec<Open>,
    #[cfg(feature = "http3")]
    udp: UdpPorts,
    /// Closes when the last acceptor has ended.
    acceptors: (mpsc::Sender<()>, mpsc::Receiver<()>),
    /// Closes when the last worker has ended.
    running: mpsc::Receiver<()>,
    /// How many acceptors have been started, to spread them over the workers.
    started: usize,
}

/// A port that is being accepted from, until this is dropped.
struct Open {
    port: Arc<Port>,
    _stop: oneshot::Sender<()>,
}

/// The ports for one config, of which the new ones are not yet accepted from.
pub struct Bound(Vec<Binding>);

struct Binding {
    port: Arc<Port>,
    settings: Listener,
    is_new: bool,
    #[cfg(feature = "http3")]
    udp: UdpBinding,
}

impl Server {
    pub fn start(
        count: usize,
        snapshots: Arc<ArcSwap<Snapshot>>,
        stats: Arc<ServerStats>,
        access: AccessLog,
    ) -> io::Result<Self> {
        let (inboxes, receivers): (Vec<_>, Vec<_>) =
            (0..count).map(|_| mpsc::unbounded_channel()).unzip();
        let workers = Arc::new(Workers {
            inboxes,
            connections: ConnectionLimit::new(count),
            snapshots,
            stats,
            access,
        });
        let (alive, ended) = mpsc::channel(1);
        for (id, inbox) in receivers.into_iter().enumerate() {
            worker::spawn(id, workers.clone(), inbox, alive.clone())?;
        }
        Ok(Self {
            workers,
            open: Vec::new(),
            #[cfg(feature = "http3")]
            udp: UdpPorts::default(),
            acceptors: mpsc::channel(1),
            running: ended,
            started: 0,
        })
    }

    /// Binds those of `listeners` that are not bound yet, and changes nothing else.
    pub fn bind(&self, listeners: &[Listener], inherited: &Inherited) -> Result<Bound, BindError> {
        let mut leaving: Vec<_> = self.open.iter().map(|open| open.port.clone()).collect();
        let mut keep = |listener: &Listener| {
            let index = leaving
                .iter()
                .position(|port| port.is_for(listener.address))?;
            Some(leaving.remove(index))
        };
        let kept: Vec<_> = listeners.iter().map(&mut keep).collect();
        let bind_once = |listener: &Listener, kept: Option<Arc<Port>>| {
            let is_new = kept.is_none();
            let open = || {
                let leaving = leaving.iter().map(|port| &port.socket);
                let (socket, is_inherited) =
                    inherited.listen(Role::Listener, listener.address, leaving)?;
                Port::new(listener, socket, is_inherited).map(Arc::new)
            };
            let port = kept.map_or_else(open, Ok)?;
            Ok(Binding {
                #[cfg(feature = "http3")]
                udp: self.udp.bind(&port, listener.http3)?,
                port,
                settings: listener.clone(),
                is_new,
            })
        };
        let bind = |(listener, kept): (&Listener, Option<Arc<Port>>)| {
            let first = bind_once(listener, kept.clone());
            let tries = if listener.address.port() == 0 {
                PORT_0_TRIES
            } else {
                1
            };
            (1..tries).fold(first, |bound, _| {
                bound.or_else(|_| bind_once(listener, kept.clone()))
            })
        };
        listeners
            .iter()
            .zip(kept)
            .map(bind)
            .collect::<Result<_, _>>()
            .map(Bound)
    }

    /// Accepts from the ports in `bound`, and closes the others. Their connections stay.
    pub fn serve(&mut self, Bound(bindings): Bound) {
        let mut leaving = std::mem::take(&mut self.open);
        for Binding { port, settings, .. } in &bindings {
            port.settings.store(Arc::new(settings.clone()));
            if let Some(index) = leaving
                .iter()
                .position(|open| Arc::ptr_eq(&open.port, port))
            {
                self.open.push(leaving.swap_remove(index));
                continue;
            }
            let (_stop, stop) = oneshot::channel();
            let command = Command::Accept {
                port: port.clone(),
                stop,
                alive: self.acceptors.0.clone(),
            };
            self.start_acceptor(command);
            let port = port.clone();
            self.open.push(Open { port, _stop });
        }
        #[cfg(feature = "http3")]
        for port in (self.udp).serve(bindings.into_iter().map(|b| (b.port, b.udp)).collect()) {
            let alive = self.acceptors.0.clone();
            self.start_acceptor(Command::AcceptQuic { port, alive });
        }
    }

    fn start_acceptor(&mut self, command: Command) {
        self.workers
            .send(self.started % self.workers.inboxes.len(), command);
        self.started += 1;
    }

    /// Copies of the listening sockets, in config order, for a new process.
    pub fn sockets(&self) -> io::Result<Vec<Socket>> {
        let copy = |Open { port, .. }: &Open| {
            Ok(Socket {
                role: Role::Listener,
                configured: port.settings.load().address,
                fd: port.socket.try_clone()?.into(),
            })
        };
        self.open.iter().map(copy).collect()
    }

    /// Stops accepting, and gives what was accepted `timeout` to finish.
    pub async fn shutdown(self, timeout: Duration) {
        self.drain(Duration::ZERO, tokio::time::sleep(timeout))
            .await;
    }

    /// Stops accepting, since a new process does, and gives what was accepted until `deadline`.
    pub async fn retire(self, deadline: impl Future<Output = ()>) {
        self.drain(RETIREMENT_GRACE, deadline).await;
    }

    async fn drain(self, idle_grace: Duration, deadline: impl Future<Output = ()>) {
        let Self {
            workers,
            open,
            #[cfg(feature = "http3")]
            mut udp,
            acceptors: (alive, mut acceptors),
            mut running,
            ..
        } = self;
        drop((open, alive));
        #[cfg(feature = "http3")]
        udp.close();
        acceptors.recv().await;
        workers.send_all(|| Command::Drain { idle_grace });
        let is_late = tokio::select! {
            biased;
            _ = running.recv() => false,
            () = deadline => true,
        };
        if is_late {
            warn!(
                connections = workers.connections.total(),
                "closing what is still open after shutdown_timeout"
            );
            #[cfg(feature = "http3")]
            udp.abort().await;
            workers.send_all(|| Command::Stop);
            running.recv().await;
        }
    }
}

impl Bound {
    /// In config order.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.0.iter().map(|binding| binding.port.address).collect()
    }

    pub fn added(&self) -> Vec<SocketAddr> {
        let added = self.0.iter().filter(|binding| binding.is_new);
        added.map(|binding| binding.port.address).collect()
    }
}
