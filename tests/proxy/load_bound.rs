//! `load_bound`: hot keys spill down their preference list.

use tokio::sync::mpsc;

use crate::support::{
    CHUNKED_REPLY, Conn, NEVER_DOWN, Port, Ringway, Serving, key_preferring, named, pool, within,
};
use crate::upgrades::{OFFER, SWITCH};

const NAMES: [&str; 3] = ["a", "b", "c"];

/// Upstreams that answer nothing until told, and a key that prefers them in order.
struct Hot {
    proxy: Ringway,
    arrivals: mpsc::UnboundedReceiver<(usize, Conn)>,
    key: String,
    _upstreams: [(Serving, Port); 3],
}

impl Hot {
    async fn start(weights: [u32; 3], settings: &str) -> Self {
        let (sender, arrivals) = mpsc::unbounded_channel();
        let upstreams = [0, 1, 2].map(|index| {
            let (port, sender) = (Port::reserve(), sender.clone());
            let serving = port.serve(None, move |mut conn| {
                let sender = sender.clone();
                async move {
                    if conn.try_head().await.is_ok() {
                        let _ = sender.send((index, conn));
                    }
                }
            });
            (serving, port)
        });
        let entries = (0..3).map(|i| {
            named(
                NAMES[i],
                &upstreams[i].1,
                &format!(", weight = {}", weights[i]),
            )
        });
        let config = format!("workers = 2{}{NEVER_DOWN}", pool(entries, settings));
        Self {
            proxy: Ringway::start(&config).await,
            arrivals,
            key: key_preferring(&NAMES),
            _upstreams: upstreams,
        }
    }

    /// Sends `count` requests at once. Returns how many each upstream got, and both their ends.
    async fn burst(&mut self, count: usize, request: &str) -> ([usize; 3], Vec<Conn>, Vec<Conn>) {
        let request = request.replacen("\r\n", &format!("\r\nKey: {}\r\n", self.key), 1);
        let (mut loads, mut clients, mut servers) = ([0; 3], Vec::new(), Vec::new());
        for _ in 0..count {
            clients.push(self.proxy.connect().await);
        }
        for client in &mut clients {
            client.send(&request).await;
        }
        for _ in 0..count {
            let (index, server) = within("a request", self.arrivals.recv()).await.unwrap();
            loads[index] += 1;
            servers.push(server);
        }
        (loads, clients, servers)
    }

    async fn wait_until_idle(&self) {
        for name in NAMES {
            self.proxy.wait_upstream(name, "in_flight", 0).await;
        }
    }
}

const GET: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";
const BOUND: &str = "load_bound = 1.25";

#[tokio::test]
async fn ninety_requests_on_one_key_put_at_most_38_on_any_upstream() {
    for algorithm in ["ring", "maglev", "modulo"] {
        let mut hot = Hot::start([1; 3], &format!("{BOUND}\nalgorithm = '{algorithm}'")).await;
        let (loads, ..) = hot.burst(90, GET).await;
        assert!(
            loads.iter().all(|&load| load <= 38),
            "{algorithm}: {loads:?}"
        );
        assert!(
            algorithm != "ring" || (loads[0] >= 37 && loads[1] > 30),
            "{loads:?}"
        );
    }
    assert_eq!(
        Hot::start([1; 3], "").await.burst(90, GET).await.0,
        [90, 0, 0]
    );
}

#[tokio::test]
async fn the_bound_goes_by_weight() {
    let mut hot = Hot::start([1, 1, 8], "load_bound = 1").await;
    let (loads, ..) = hot.burst(100, GET).await;
    assert!(
        loads[0] <= 10 && loads[1] <= 10 && loads[2] <= 80,
        "{loads:?}"
    );
}

#[tokio::test]
async fn light_traffic_never_spills() {
    let mut hot = Hot::start([1; 3], BOUND).await;
    let (loads, _clients, _servers) = hot.burst(8, GET).await;
    assert_eq!(loads, [8, 0, 0]);
    assert_eq!(hot.burst(1, GET).await.0, [0, 1, 0]);
}

#[tokio::test]
async fn streams_and_tunnels_count_until_they_end_however_they_end() {
    let mut hot = Hot::start([1; 3], &format!("{BOUND}\nretries = 0")).await;
    for (request, reply) in [(GET, ""), (GET, CHUNKED_REPLY), (OFFER, SWITCH)] {
        for client_aborts in [true, false] {
            let (loads, mut clients, mut servers) = hot.burst(8, request).await;
            assert_eq!(loads, [8, 0, 0], "an earlier request still counts");
            for server in &mut servers {
                server.send(reply).await;
            }
            for client in clients.iter_mut().filter(|_| !reply.is_empty()) {
                client.head().await;
            }
            hot.proxy.hang_up().await;
            let (loads, more_clients, more_servers) = hot.burst(1, GET).await;
            assert_eq!(loads, [0, 1, 0], "{reply:?}");
            clients.extend(more_clients);
            servers.extend(more_servers);

            let aborting = if client_aborts {
                &mut clients
            } else {
                &mut servers
            };
            aborting.drain(..).for_each(Conn::reset);
            hot.wait_until_idle().await;
        }
    }
}
