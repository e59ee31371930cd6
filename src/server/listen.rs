//! Binding a port.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::{fmt, io};

use arc_swap::ArcSwap;
use rustix::io::Errno;
use socket2::{Domain, SockRef, Socket, Type};

use crate::config::Listener;

/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 65_535;

#[derive(Debug)]
pub struct BindError {
    address: SocketAddr,
    error: io::Error,
    is_udp: bool,
}

pub(super) struct Port {
    pub socket: TcpListener,
    /// As bound.
    pub address: SocketAddr,
    /// It came from the process that this one replaces, which may still be running.
    #[cfg_attr(not(feature = "http3"), expect(dead_code))]
    pub is_inherited: bool,
    pub settings: ArcSwap<Listener>,
}

/// A non-blocking listener. `[::]` takes IPv4 too, and IPv4 alone on a host that has no IPv6.
///
/// `leaving` are our own listeners that this one may overlap, since they are about to close.
pub fn listen<'a>(
    address: SocketAddr,
    leaving: impl Iterator<Item = &'a TcpListener> + Clone,
) -> Result<TcpListener, BindError> {
    let has_port = |old: SocketAddr| old.port() == address.port();
    let overlapped = leaving.filter(|socket| socket.local_addr().is_ok_and(has_port));
    let share = |shared| {
        overlapped
            .clone()
            .try_for_each(|socket| SockRef::from(socket).set_reuse_port(shared))
    };
    let bind = || {
        share(true)?;
        let socket = open(address, overlapped.clone().next().is_some());
        share(false)?;
        socket
    };
    bind().map_err(|error| BindError::tcp(address, error))
}

impl Port {
    pub fn new(
        listener: &Listener,
        socket: TcpListener,
        is_inherited: bool,
    ) -> Result<Self, BindError> {
        let address = listener.address;
        Ok(Self {
            address: (socket.local_addr()).map_err(|error| BindError::tcp(address, error))?,
            socket,
            is_inherited,
            settings: ArcSwap::from_pointee(listener.clone()),
        })
    }

    pub fn is_for(&self, address: SocketAddr) -> bool {
        self.address == address || self.settings.load().address == address
    }
}

fn open(address: SocketAddr, is_shared: bool) -> io::Result<TcpListener> {
    let socket = match Socket::new(Domain::for_address(address), Type::STREAM, None) {
        Err(error)
            if address.ip() == Ipv6Addr::UNSPECIFIED
                && Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT) =>
        {
            return open((Ipv4Addr::UNSPECIFIED, address.port()).into(), is_shared);
        }
        socket => socket?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(is_shared)?;
    // Accepted sockets inherit it, which saves a system call on each.
    socket.set_tcp_nodelay(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    socket.set_reuse_port(false)?;
    Ok(socket.into())
}

impl BindError {
    fn tcp(address: SocketAddr, error: io::Error) -> Self {
        Self {
            address,
            error,
            is_udp: false,
        }
    }

    #[cfg(feature = "http3")]
    pub(super) fn udp(address: SocketAddr, error: io::Error) -> Self {
        Self {
            address,
            error,
            is_udp: true,
        }
    }
}

impl fmt::Display for BindError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let purpose = if self.is_udp {
            " over UDP, for `http3`"
        } else {
            ""
        };
        write!(f, "cannot listen on {}{purpose}: ", self.address)?;
        match self.error.kind() {
            io::ErrorKind::AddrInUse => write!(f, "port {} is already in use", self.address.port()),
            _ => self.error.fmt(f),
        }
    }
}

impl std::error::Error for BindError {}
