//! The admin port: bound, moved and closed as the config says.
//!
//! It has a thread of its own. On the control thread a flood of scrapes would delay health checks, and on
//! a worker a flood of clients would delay `/healthz`.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::net::{self, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use socket2::SockRef;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tracing::{info, warn};

use super::{connection, routes};
use crate::config::Config;
use crate::control::{Handle, Reloadable};
use crate::server::{Inherited, Role, Socket};
use crate::telemetry::Throttle;

/// One more closes the oldest, so that idle connections cannot lock a health check out.
const MAX_CONNECTIONS: usize = 64;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How long a connection outlives its port, so that a request which is on its way is answered.
const GRACE: Duration = Duration::from_millis(500);
/// How long a process that has been replaced waits for its last answers to be taken.
const LAST_ANSWERS: Duration = Duration::from_secs(5);

/// The admin listener, if the config has one.
pub struct Admin {
    handle: Handle,
    listener: Option<Listener>,
    bound: Rc<Cell<Option<SocketAddr>>>,
}

pub enum Prepared {
    Keep,
    Replace(Option<Listener>),
}

/// A bound port and its thread. Dropping it closes the port, and lets answers under way finish.
pub struct Listener {
    configured: SocketAddr,
    bound: SocketAddr,
    socket: net::TcpListener,
    /// Another process may be accepting from it.
    is_shared: bool,
    open: watch::Sender<bool>,
}

impl Admin {
    pub fn new(handle: Handle) -> Self {
        Self {
            handle,
            listener: None,
            bound: Rc::default(),
        }
    }

    /// Where it listens, from start-up on.
    pub fn address(&self) -> Rc<Cell<Option<SocketAddr>>> {
        self.bound.clone()
    }

    fn listen(&self, address: SocketAddr, inherited: &Inherited) -> Result<Listener, String> {
        let leaving = self.listener.iter().map(|old| &old.socket);
        let (socket, is_shared) =
            (inherited.listen(Role::Admin, address, leaving)).map_err(|error| error.to_string())?;
        self.start(address, socket, is_shared)
            .map_err(|error| format!("cannot start the admin listener: {error}"))
    }

    fn start(
        &self,
        configured: SocketAddr,
        socket: net::TcpListener,
        is_shared: bool,
    ) -> io::Result<Listener> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let listener = {
            let _context = runtime.enter();
            TcpListener::from_std(socket.try_clone()?)?
        };
        let (bound, handle) = (listener.local_addr()?, self.handle.clone());
        let (open, is_open) = watch::channel(false);
        std::thread::Builder::new()
            .name("admin".into())
            .spawn(move || runtime.block_on(accept(listener, handle, is_open)))?;
        Ok(Listener {
            configured,
            bound,
            socket,
            is_shared,
            open,
        })
    }
}

impl Reloadable for Admin {
    type Prepared = Prepared;

    fn prepare(&self, config: &Config, inherited: &Inherited) -> Result<Prepared, String> {
        let wanted = config.admin.as_ref().map(|admin| admin.address);
        let unchanged = |old: &Listener| [Some(old.configured), Some(old.bound)].contains(&wanted);
        if self.listener.as_ref().is_some_and(unchanged) {
            return Ok(Prepared::Keep);
        }
        let listener = wanted.map(|address| self.listen(address, inherited));
        listener.transpose().map(Prepared::Replace)
    }

    fn commit(&mut self, prepared: Prepared) {
        let Prepared::Replace(listener) = prepared else {
            return;
        };
        self.listener = listener;
        self.bound.set(self.listener.as_ref().map(|new| new.bound));
        if let Some(listener) = &self.listener {
            listener.open.send_replace(true);
            info!(address = %listener.bound, "admin listening");
        }
    }

    fn socket(&self) -> io::Result<Option<Socket>> {
        let copy = |listener: &Listener| {
            Ok(Socket {
                role: Role::Admin,
                configured: listener.configured,
                fd: listener.socket.try_clone()?.into(),
            })
        };
        self.listener.as_ref().map(copy).transpose()
    }

    async fn retire(self) {
        let Some(mut listener) = self.listener else {
            return;
        };
        listener.is_shared = true;
        let open = listener.open.clone();
        drop(listener);
        let _ = tokio::time::timeout(LAST_ANSWERS, open.closed()).await;
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.open.send_replace(false);
        // Frees the port now, for a reload that wants it before the thread has woken.
        if !self.is_shared {
            let _ = SockRef::from(&self.socket).shutdown(net::Shutdown::Both);
        }
    }
}

async fn accept(listener: TcpListener, handle: Handle, mut open: watch::Receiver<bool>) {
    if open.wait_for(|&open| open).await.is_err() {
        return;
    }
    let mut connections = VecDeque::<JoinHandle<()>>::new();
    let throttle = Throttle::default();
    loop {
        let accepted = tokio::select! {
            biased;
            () = closed(open.clone()) => break,
            accepted = listener.accept() => accepted,
        };
        let (stream, client) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                if throttle.allow(Instant::now()).is_some() {
                    warn!(%error, "cannot accept an admin connection");
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        connections.retain(|connection| !connection.is_finished());
        if connections.len() >= MAX_CONNECTIONS
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        let handle = handle.clone();
        let handler = move |request| routes::respond(handle.clone(), client.ip(), request);
        let closing = closed(open.clone()).then(|()| tokio::time::sleep(GRACE));
        let serve = connection::serve(stream, handler, closing);
        connections.push_back(tokio::spawn(serve));
    }
    drop(listener);
    for connection in connections {
        let _ = connection.await;
    }
}

async fn closed(mut open: watch::Receiver<bool>) {
    let _ = open.wait_for(|&open| !open).await;
}
