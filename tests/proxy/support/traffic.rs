//! Keep-alive clients that go on while a test disturbs the proxy, and never retry.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use tokio::task::JoinSet;

use super::{Conn, Ringway, eventually};

pub struct Traffic<T> {
    clients: JoinSet<T>,
    laps: Vec<Arc<AtomicUsize>>,
    stop: Arc<AtomicBool>,
}

/// A client's side of [`Traffic`].
pub struct Laps {
    begun: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
}

impl<T: Send + 'static> Traffic<T> {
    /// Runs `client` with each number below `count`, and returns once all have run a lap.
    pub async fn start<F: Future<Output = T> + Send + 'static>(
        proxy: &Ringway,
        count: usize,
        client: impl Fn(usize, Conn, Laps) -> F,
    ) -> Self {
        let mut traffic = Self {
            clients: JoinSet::new(),
            laps: Vec::new(),
            stop: Arc::default(),
        };
        for number in 0..count {
            let laps = Laps {
                begun: Arc::default(),
                stop: traffic.stop.clone(),
            };
            traffic.laps.push(laps.begun.clone());
            traffic
                .clients
                .spawn(client(number, proxy.connect().await, laps));
        }
        traffic.lap().await;
        traffic
    }

    /// Waits until every client has run a whole lap from now.
    pub async fn lap(&mut self) {
        // The first wait ends the lap under way.
        for _ in 0..2 {
            let begun: Vec<_> = self.laps.iter().map(|laps| laps.load(Relaxed)).collect();
            for (laps, begun) in self.laps.iter().zip(begun) {
                eventually("a lap of traffic", async || {
                    assert!(self.clients.try_join_next().is_none(), "a client failed");
                    laps.load(Relaxed) > begun
                })
                .await;
            }
        }
    }

    /// Runs one more lap, and gives what the clients return.
    pub async fn finish(mut self) -> Vec<T> {
        self.lap().await;
        self.stop.store(true, Relaxed);
        self.clients.join_all().await
    }
}

impl Traffic<()> {
    /// Clients that send this method with changing keys, and require their own body back.
    pub async fn echoes(proxy: &Ringway, count: usize, method: &'static str) -> Self {
        Self::start(proxy, count, |number, mut conn, laps| async move {
            while laps.another() {
                for key in (0..8).map(|key| format!("{number}-{key}")) {
                    let body = if method == "GET" { "" } else { &key };
                    let reply = conn
                        .call(method, "/", &[("Key", &key)], body.as_bytes())
                        .await;
                    assert_eq!((reply.status(), reply.text().as_str()), (200, body));
                }
            }
        })
        .await
    }
}

impl Laps {
    pub fn another(&self) -> bool {
        self.begun.fetch_add(1, Relaxed);
        !self.stop.load(Relaxed)
    }
}
