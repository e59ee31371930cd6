//! Reads one UDP port, and shares its new connections out.

use std::io;
use std::net::UdpSocket;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::{Endpoint, EndpointConfig, Incoming, TokioRuntime};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tracing::{error, info};

use super::settings::Settings;
use crate::server::connection::Connections;
use crate::server::listen::Port;
use crate::server::udp::{self, UdpPort, Unread};
use crate::server::workers::{AcceptedQuic, Command};
use crate::telemetry::Throttle;
use crate::telemetry::stats::Refusal;

/// Anyone can forge a packet's source. While this many handshakes have yet to prove theirs, or an
/// eighth of `max_connections`, a new client must prove its own first, which costs a round trip.
const MAX_UNPROVEN: usize = 64;

/// Between tries to bind a port that is still closing.
const BIND_PAUSE: Duration = Duration::from_millis(50);

/// How long closed connections get to repeat their last packet.
const LINGER: Duration = Duration::from_millis(500);

struct Acceptor<'a> {
    connections: &'a Connections,
    udp: &'a UdpPort,
    tcp: Arc<Port>,
    settings: Settings,
    /// Each unproven handshake holds a clone.
    unproven: Arc<()>,
}

/// Holds `alive` until it takes no more connections, and its worker until they have ended.
pub fn spawn(connections: &Rc<Connections>, port: Unread, alive: mpsc::Sender<()>) {
    connections
        .worker
        .spawn(run(connections.clone(), port, alive));
}

async fn run(connections: Rc<Connections>, port: Unread, alive: mpsc::Sender<()>) {
    let Unread { udp, socket, tcp } = port;
    let Some(settings) = Settings::new(&tcp.settings.load()) else {
        return;
    };
    let acceptor = Acceptor {
        connections: &connections,
        udp: &udp,
        tcp,
        settings,
        unproven: Arc::new(()),
    };
    let mut is_closing = udp.is_closing.subscribe();
    tokio::select! {
        biased;
        _ = is_closing.wait_for(|&is_closing| is_closing) => {}
        () = acceptor.run(socket) => {}
    }
    drop((alive, is_closing));
    let Some(endpoint) = udp.endpoint.get() else {
        return;
    };
    // A refusal sends the client to TCP at once, where silence would make it wait.
    let refuse = async {
        while let Some(incoming) = endpoint.accept().await {
            incoming.refuse();
        }
    };
    let finished = async {
        udp.is_closing.closed().await;
        let _ = timeout(LINGER, endpoint.wait_idle()).await;
    };
    tokio::select! {
        () = refuse => {}
        () = finished => {}
    }
}

impl Acceptor<'_> {
    async fn run(mut self, socket: Option<UdpSocket>) {
        let udp = self.udp;
        let endpoint = self.open(socket).await;
        let endpoint = udp.endpoint.get_or_init(|| endpoint);
        while let Some(incoming) = endpoint.accept().await {
            self.admit(incoming);
        }
        error!(address = %udp.address, "cannot read the UDP port, so HTTP/3 has stopped");
    }

    async fn open(&self, mut socket: Option<UdpSocket>) -> Endpoint {
        let (address, throttle) = (self.udp.address, Throttle::default());
        if socket.is_none() {
            info!(%address, "HTTP/3 starts once the UDP port's old connections have ended");
        }
        loop {
            let socket = socket.take().map_or_else(|| udp::bind(address), Ok);
            let (config, runtime) = (Some(self.settings.latest()), Arc::new(TokioRuntime));
            match socket.and_then(|s| Endpoint::new(EndpointConfig::default(), config, s, runtime))
            {
                Ok(endpoint) => {
                    info!(%address, "serving HTTP/3");
                    return endpoint;
                }
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                Err(error) => {
                    if let Some(suppressed) = throttle.allow(Instant::now()) {
                        error!(%address, %error, suppressed, "cannot listen on UDP");
                    }
                }
            }
            sleep(BIND_PAUSE).await;
        }
    }

    fn admit(&mut self, incoming: Incoming) {
        let (worker, workers) = (&self.connections.worker, &self.connections.workers);
        let limit = worker.limits().max_connections;
        let is_proven = incoming.remote_address_validated();
        let max_unproven = limit.map_or(MAX_UNPROVEN, |limit| MAX_UNPROVEN.min(limit / 8));
        if !is_proven && Arc::strong_count(&self.unproven) > max_unproven {
            worker.counters().http3.address_checks.increment();
            let _ = incoming.retry();
            return;
        }
        let listener = self.tcp.settings.load_full();
        let Some(config) = self.settings.for_listener(&listener) else {
            return incoming.refuse();
        };
        let Some(slot) = workers.connections.acquire(worker.id, limit) else {
            let peer = incoming.remote_address().ip().to_canonical();
            worker.refused(Refusal::MaxConnections, peer, "closed without an answer");
            return incoming.refuse();
        };
        let accepted = AcceptedQuic {
            incoming,
            config,
            unproven: (!is_proven).then(|| self.unproven.clone()),
            port_is_closing: self.udp.is_closing.subscribe(),
            local_port: self.udp.address.port(),
            listener,
            slot,
        };
        workers.send(slot.worker, Command::ServeQuic(Box::new(accepted)));
    }
}
