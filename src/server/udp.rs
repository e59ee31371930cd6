//! The UDP ports of listeners with `http3`, from binding to closing.
//!
//! A QUIC connection needs its port for as long as it lives. So a port that is closing stays bound
//! until its last connection has ended, and whoever is to have it next has to wait.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use h3::error::Code;
use socket2::{Domain, Socket, Type};
use tokio::sync::watch;

use super::listen::{BindError, Port};

/// Packets wait here while their worker is busy. The kernel lowers it to its own limit.
const RECEIVE_BUFFER: usize = 4 << 20;

/// The longest that workers get to tell their clients that a connection is closed.
const FAREWELL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct UdpPorts {
    open: Vec<Open>,
    /// Those that are open or still closing.
    alive: Vec<Weak<UdpPort>>,
}

pub struct UdpPort {
    pub address: SocketAddr,
    /// Becomes true when the port begins to close. Each of its connections holds a receiver.
    pub is_closing: watch::Sender<bool>,
    /// Set once it is being read.
    pub endpoint: OnceLock<quinn::Endpoint>,
}

/// What a new config needs of one listener's UDP port.
pub enum UdpBinding {
    Off,
    Kept,
    /// With no socket while a closing port, or the process that this one replaces, has the address.
    New(Option<UdpSocket>),
}

/// A port for a worker to read.
pub struct Unread {
    pub udp: Arc<UdpPort>,
    pub socket: Option<UdpSocket>,
    /// Its listener's settings are there.
    pub tcp: Arc<Port>,
}

/// Dropping it begins to close the port.
struct Open {
    udp: Arc<UdpPort>,
    tcp: Arc<Port>,
}

impl UdpPorts {
    /// Binds the twin of `tcp` if it is wanted and not bound yet, and changes nothing else.
    pub fn bind(&self, tcp: &Arc<Port>, is_wanted: bool) -> Result<UdpBinding, BindError> {
        if !is_wanted {
            return Ok(UdpBinding::Off);
        }
        if self.open.iter().any(|open| Arc::ptr_eq(&open.tcp, tcp)) {
            return Ok(UdpBinding::Kept);
        }
        let is_ours = tcp.is_inherited
            || (self.alive.iter().filter_map(Weak::upgrade))
                .any(|udp| udp.address.port() == tcp.address.port());
        match bind(tcp.address) {
            Ok(socket) => Ok(UdpBinding::New(Some(socket))),
            Err(error) if is_ours && error.kind() == io::ErrorKind::AddrInUse => {
                Ok(UdpBinding::New(None))
            }
            Err(error) => Err(BindError::udp(tcp.address, error)),
        }
    }

    /// Closes the ports that `bindings` does not keep, and returns the new ones.
    pub fn serve(&mut self, bindings: Vec<(Arc<Port>, UdpBinding)>) -> Vec<Unread> {
        let is_kept = |open: &Open| {
            (bindings.iter())
                .any(|(tcp, udp)| matches!(udp, UdpBinding::Kept) && Arc::ptr_eq(tcp, &open.tcp))
        };
        self.open.retain(is_kept);
        self.alive.retain(|udp| udp.strong_count() > 0);
        let mut unread = Vec::new();
        for (tcp, binding) in bindings {
            let UdpBinding::New(socket) = binding else {
                continue;
            };
            let udp = Arc::new(UdpPort {
                address: tcp.address,
                is_closing: watch::Sender::new(false),
                endpoint: OnceLock::new(),
            });
            self.alive.push(Arc::downgrade(&udp));
            self.open.push(Open {
                udp: udp.clone(),
                tcp: tcp.clone(),
            });
            unread.push(Unread { udp, socket, tcp });
        }
        unread
    }

    /// Takes no more connections, and asks the open ones to finish.
    pub fn close(&mut self) {
        self.open.clear();
    }

    /// Cuts the connections that are left. No kernel would do it for us when the process exits.
    pub async fn abort(&self) {
        let code = quinn::VarInt::from_u64(Code::H3_NO_ERROR.value()).unwrap_or_default();
        let ports: Vec<_> = self.alive.iter().filter_map(Weak::upgrade).collect();
        for endpoint in ports.iter().filter_map(|port| port.endpoint.get()) {
            endpoint.close(code, b"shutdown_timeout");
        }
        let told = async {
            for port in &ports {
                port.is_closing.closed().await;
            }
        };
        let _ = tokio::time::timeout(FAREWELL, told).await;
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.udp.is_closing.send_replace(true);
    }
}

/// `[::]` takes IPv4 too.
pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
    socket.bind(&address.into())?;
    Ok(socket.into())
}
