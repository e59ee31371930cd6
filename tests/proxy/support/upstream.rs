//! Ports that stay ours, and upstreams that a test scripts byte by byte.

use std::fmt;
use std::net::{Ipv4Addr, Shutdown, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

use super::{Conn, within};

/// A loopback port that refuses connections while nothing serves it, and that no other test can
/// take. Displays as an entry of `upstreams`.
pub struct Port {
    pub address: SocketAddr,
    _held: Socket,
}

/// Serves a [`Port`] until it is dropped or stopped.
pub struct Serving {
    listener: Arc<TcpListener>,
    task: JoinHandle<()>,
}

/// Hands the test each connection that says something; TCP health probes say nothing.
/// Displays as an entry of `upstreams`.
pub struct RawUpstream {
    /// As the config spells it.
    pub address: String,
    accepted: mpsc::UnboundedReceiver<Conn>,
    _tcp: Option<(Serving, Port)>,
}

impl Port {
    pub fn reserve() -> Self {
        Self::at((Ipv4Addr::LOCALHOST, 0).into())
    }

    pub fn at(address: SocketAddr) -> Self {
        let held = bind(address);
        let address = held.local_addr().ok().and_then(|a| a.as_socket());
        Self {
            address: address.expect("a bound address"),
            _held: held,
        }
    }

    /// Runs `handle` on every connection, after a TLS handshake if `tls` is given.
    pub fn serve<F: Future<Output = ()> + Send + 'static>(
        &self,
        tls: Option<Arc<ServerConfig>>,
        handle: impl Fn(Conn) -> F + Send + Sync + 'static,
    ) -> Serving {
        let socket = bind(self.address);
        socket.listen(1024).expect("listen");
        socket.set_nonblocking(true).expect("non-blocking");
        let listener = Arc::new(TcpListener::from_std(socket.into()).expect("a listener"));
        let (accepting, handle) = (listener.clone(), Arc::new(handle));
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((tcp, _)) = accepting.accept().await {
                while connections.try_join_next().is_some() {}
                let (tls, handle) = (tls.clone(), handle.clone());
                connections.spawn(async move {
                    let mut conn = Conn::new(tcp);
                    if let Some(tls) = tls {
                        match TlsAcceptor::from(tls).accept(conn.into_io()).await {
                            Ok(stream) => conn = Conn::new(stream),
                            Err(_) => return,
                        }
                    }
                    handle(conn).await;
                });
            }
            connections.shutdown().await;
        });
        Serving { listener, task }
    }
}

impl Serving {
    /// Returns once the port refuses connections and the open ones are closed.
    pub async fn stop(mut self) {
        self.refuse();
        (&mut self.task).await.expect("the accept loop");
    }

    // Closing is not enough: a child that another test is spawning may hold a copy of the socket.
    fn refuse(&self) {
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.refuse();
        self.task.abort();
    }
}

impl RawUpstream {
    pub fn start() -> Self {
        Self::on(Port::reserve(), None)
    }

    pub fn on(port: Port, tls: Option<Arc<ServerConfig>>) -> Self {
        let (sender, accepted) = mpsc::unbounded_channel();
        let serving = port.serve(tls, move |conn| offer(conn, sender.clone()));
        Self {
            address: port.address.to_string(),
            accepted,
            _tcp: Some((serving, port)),
        }
    }

    pub fn unix(path: &Path) -> Self {
        let listener = UnixListener::bind(path).expect("bind");
        let (sender, accepted) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(offer(Conn::new(stream), sender.clone()));
            }
        });
        Self {
            address: format!("unix:{}", path.display()),
            accepted,
            _tcp: None,
        }
    }

    pub async fn accept(&mut self) -> Conn {
        let conn = within("an upstream connection", self.accepted.recv()).await;
        conn.expect("the listener is open")
    }

    /// Whether no connection is waiting for [`RawUpstream::accept`].
    pub fn is_quiet(&self) -> bool {
        self.accepted.is_empty()
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.address)
    }
}

impl fmt::Display for RawUpstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.address)
    }
}

async fn offer(mut conn: Conn, sender: mpsc::UnboundedSender<Conn>) {
    if let Ok(true) = conn.fill().await {
        let _ = sender.send(conn);
    }
}

fn bind(address: SocketAddr) -> Socket {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).expect("a socket");
    socket.set_reuse_port(true).expect("SO_REUSEPORT");
    socket.bind(&address.into()).expect("bind");
    socket
}
