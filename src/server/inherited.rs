//! Listening sockets that pass from one process to the next in an upgrade.

use std::cell::RefCell;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use socket2::SockRef;

use super::listen::{BindError, listen};

/// Both processes have it open for a while, so neither may call `shutdown` on it.
pub struct Socket {
    pub role: Role,
    /// As the config has it, which may be port 0.
    pub configured: SocketAddr,
    pub fd: OwnedFd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Listener,
    Admin,
    /// From a later release.
    #[serde(other)]
    Unknown,
}

/// The old process's sockets that nothing has taken yet. It is empty except during start-up.
#[derive(Clone, Default)]
pub struct Inherited(Rc<RefCell<Vec<Socket>>>);

impl Inherited {
    pub fn new(sockets: Vec<Socket>) -> Self {
        Self(Rc::new(RefCell::new(sockets)))
    }

    /// The first socket that was configured with this address, or is bound to it.
    fn take(&self, role: Role, address: SocketAddr) -> Option<OwnedFd> {
        let mut sockets = self.0.borrow_mut();
        let bound = |socket: &Socket| SockRef::from(&socket.fd).local_addr().ok()?.as_socket();
        let index = sockets.iter().position(|socket| {
            socket.role == role && (socket.configured == address || bound(socket) == Some(address))
        })?;
        Some(sockets.remove(index).fd)
    }

    /// Like [`listen`], but takes the old process's socket if it had one for this address, and
    /// says whether it did.
    pub fn listen<'a>(
        &self,
        role: Role,
        address: SocketAddr,
        leaving: impl Iterator<Item = &'a TcpListener>,
    ) -> Result<(TcpListener, bool), BindError> {
        if let Some(fd) = self.take(role, address) {
            return Ok((fd.into(), true));
        }
        let sockets = self.0.borrow();
        let others = sockets.iter().filter(|socket| socket.role == role);
        let others = others.filter_map(|socket| socket.fd.try_clone().ok());
        let others: Vec<_> = others.map(TcpListener::from).collect();
        let mut overlapped: Vec<_> = others.iter().collect();
        for socket in leaving {
            overlapped.push(socket);
        }
        Ok((listen(address, overlapped.into_iter())?, false))
    }

    pub fn close_the_rest(&self) {
        self.0.take();
    }
}
