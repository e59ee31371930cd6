//! How to reach one upstream.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rustls::pki_types::ServerName;
use tokio::sync::mpsc;

use crate::config::Protocol;

/// Workers keep idle connections for each `Arc<Target>`, so replacing one discards them.
#[derive(Clone, Debug)]
pub struct Target {
    /// Tried in order until one accepts. Empty while the name does not resolve.
    pub addresses: Vec<SocketAddress>,
    /// The `Host` of requests that bring none.
    pub authority: String,
    pub protocol: Protocol,
    pub tls: Option<(Arc<rustls::ClientConfig>, ServerName<'static>)>,
    pub failures: Arc<FailureCount>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum SocketAddress {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

/// Connection failures in a row, which workers and health checks count together.
#[derive(Debug)]
pub struct FailureCount {
    count: AtomicU32,
    nudge: mpsc::Sender<()>,
}

impl FailureCount {
    /// The receiver hears of each rise in the count.
    pub fn new() -> (Arc<Self>, mpsc::Receiver<()>) {
        let (nudge, nudged) = mpsc::channel(1);
        (
            Arc::new(Self {
                count: AtomicU32::new(0),
                nudge,
            }),
            nudged,
        )
    }

    pub fn add(&self) {
        self.count.fetch_add(1, Relaxed);
        // A full channel means that the listener is about to look anyway.
        let _ = self.nudge.try_send(());
    }

    pub fn clear(&self) {
        // Every good response comes here, and a mere read keeps the line shared between cores.
        if self.count() != 0 {
            self.count.store(0, Relaxed);
        }
    }

    pub fn count(&self) -> u32 {
        self.count.load(Relaxed)
    }
}
