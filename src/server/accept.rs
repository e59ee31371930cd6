//! Accepts from one port, and shares the connections out.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::{mpsc, oneshot};
use tracing::error;

use super::connection::Connections;
use super::listen::Port;
use super::workers::{Accepted, Command};
use crate::telemetry::Throttle;
use crate::telemetry::stats::Refusal;

/// How long accepting pauses when descriptors or memory run out. Clients wait in the backlog.
const BACK_OFF: Duration = Duration::from_millis(50);

/// Connections taken before those already open get their turn.
const BATCH: usize = 64;

/// The most taken from the backlog of a closing port, lest a flood keep it open.
const LAST_BATCH: usize = 8192;

pub async fn run(
    connections: Rc<Connections>,
    port: Arc<Port>,
    mut stop: oneshot::Receiver<()>,
    _alive: mpsc::Sender<()>,
) {
    let throttle = Throttle::default();
    let accept = async {
        loop {
            let Err(error) = accept_until_error(&connections, &port).await;
            connections.worker.counters().accept_errors.increment();
            connections.worker.local().close_idle();
            if let Some(suppressed) = throttle.allow(Instant::now()) {
                error!(address = %port.address, %error, suppressed, "cannot accept");
            }
            tokio::time::sleep(BACK_OFF).await;
        }
    };
    tokio::select! {
        () = accept => {}
        _ = &mut stop => {}
    }
    // Closing the port would reset the connections that the kernel has already accepted.
    let _ = accept_some(&connections, &port, LAST_BATCH);
}

async fn accept_until_error(
    connections: &Rc<Connections>,
    port: &Port,
) -> io::Result<std::convert::Infallible> {
    #[expect(
        deprecated,
        reason = "its successor is unsafe, and a borrowed descriptor is sound"
    )]
    let socket = AsyncFd::with_interest(port.socket.as_fd(), Interest::READABLE)?;
    loop {
        let mut ready = socket.readable().await?;
        match accept_some(connections, port, BATCH) {
            Ok(()) => tokio::task::yield_now().await,
            Err(error) if error.kind() == ErrorKind::WouldBlock => ready.clear_ready(),
            Err(error) => return Err(error),
        }
    }
}

fn accept_some(connections: &Rc<Connections>, port: &Port, most: usize) -> io::Result<()> {
    let (worker, workers) = (&connections.worker, &connections.workers);
    let limit = worker.limits().max_connections;
    for taken in 0..most {
        if taken > 0 && !has_backlog(&port.socket) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let (stream, peer) = match accept(&port.socket) {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::ConnectionAborted | ErrorKind::Interrupted
                ) =>
            {
                continue;
            }
            accepted => accepted?,
        };
        let Some(slot) = workers.connections.acquire(worker.id, limit) else {
            worker.refused(Refusal::MaxConnections, peer, "closed without an answer");
            continue;
        };
        let accepted = Accepted {
            stream,
            peer,
            local_port: port.address.port(),
            listener: port.settings.load_full(),
            slot,
        };
        if slot.worker == worker.id {
            connections.spawn(accepted);
        } else {
            workers.send(slot.worker, Command::Serve(accepted));
        }
    }
    Ok(())
}

/// Far cheaper than an `accept` that fails, which builds a socket only to discard it.
fn has_backlog(listener: &TcpListener) -> bool {
    poll(
        &mut [PollFd::new(listener, PollFlags::IN)],
        Some(&Timespec::default()),
    ) != Ok(0)
}

/// A non-blocking connection that no runtime knows yet, so that any worker can take it.
fn accept(listener: &TcpListener) -> io::Result<(TcpStream, IpAddr)> {
    let listener = socket2::SockRef::from(listener);
    #[cfg(target_os = "linux")]
    let (socket, peer) = listener.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)?;
    // Elsewhere it inherits the listener's mode.
    #[cfg(not(target_os = "linux"))]
    let (socket, peer) = listener.accept()?;
    let peer = peer.as_socket().ok_or(ErrorKind::ConnectionAborted)?;
    Ok((socket.into(), peer.ip().to_canonical()))
}
