//! Scaling under continuous traffic, before the backend of `examples/stateful`.

#[path = "../../examples/stateful/backend.rs"]
mod backend;

use std::sync::Arc;

use crate::pin::{PIN, pin_of};
use crate::support::{
    Conn, Laps, NEVER_DOWN, Port, Ringway, Serving, Traffic, eventually, named, pool,
};

const CLIENTS: usize = 4;
const USERS_EACH: usize = 100;

struct Server {
    name: &'static str,
    serving: Option<Serving>,
    port: Port,
    drain: bool,
}

/// A browser with a session.
struct User {
    id: String,
    pin: String,
    /// What it last stored; 0 before it has.
    visits: usize,
}

impl Server {
    fn start(name: &'static str) -> Self {
        let mut server = Self {
            name,
            serving: None,
            port: Port::reserve(),
            drain: false,
        };
        server.boot();
        server
    }

    /// With no sessions.
    fn boot(&mut self) {
        let backend = Arc::new(backend::Backend::default());
        let serve = move |conn: Conn| backend.clone().serve(conn.into_io());
        self.serving = Some(self.port.serve(None, serve));
    }

    async fn kill(&mut self) {
        self.serving.take().unwrap().stop().await;
    }

    async fn sessions(&self) -> usize {
        let reply = Conn::connect(self.port.address)
            .await
            .get("/count", &[])
            .await;
        reply.text().trim().parse().unwrap()
    }
}

impl User {
    fn many(client: usize, count: usize) -> Vec<Self> {
        let user = |user| Self {
            id: format!("user-{client}-{user}"),
            pin: "a=b".into(),
            visits: 0,
        };
        (0..count).map(user).collect()
    }

    /// Whether the session is as it was left.
    async fn finds_session(&mut self, conn: &mut Conn) -> bool {
        self.visits == 0 || self.call(conn, "GET", "").await == Some(self.visits.to_string())
    }

    async fn store(&mut self, conn: &mut Conn) {
        self.visits += 1;
        self.call(conn, "PUT", &self.visits.to_string())
            .await
            .unwrap();
    }

    async fn log_out(&mut self, conn: &mut Conn) {
        self.call(conn, "DELETE", "").await;
        *self = Self {
            id: format!("{}+", self.id),
            pin: "a=b".into(),
            visits: 0,
        };
    }

    async fn call(&mut self, conn: &mut Conn, method: &str, body: &str) -> Option<String> {
        let headers = [("Session-ID", self.id.as_str()), ("Cookie", &self.pin)];
        let reply = conn
            .call(method, "/session", &headers, body.as_bytes())
            .await;
        assert!(matches!(reply.status(), 200 | 404), "{reply:?}");
        if let Some(pin) = pin_of(&reply) {
            self.pin = pin;
        }
        (reply.status() == 200).then(|| reply.text())
    }
}

fn config(servers: &[Server], settings: &str) -> String {
    let entry = |server: &Server| {
        named(
            server.name,
            &server.port,
            &format!(", drain = {}", server.drain),
        )
    };
    let settings = format!("key = 'header:Session-ID'\n{settings}");
    format!("workers = 2{}", pool(servers.iter().map(entry), &settings))
}

/// Users who read and write their sessions over and over. Returns how often one was broken.
async fn browse(mut users: Vec<User>, lifetime: usize, mut conn: Conn, laps: Laps) -> usize {
    let mut broken = 0;
    while laps.another() {
        for (index, user) in users.iter_mut().enumerate() {
            broken += usize::from(!user.finds_session(&mut conn).await);
            if user.visits > lifetime + index % 3 {
                user.log_out(&mut conn).await;
            }
            user.store(&mut conn).await;
        }
    }
    broken
}

/// The share of sessions that break when each of these numbers of upstreams follows three.
async fn broken_by_scaling(settings: &str, counts: &[usize]) -> f64 {
    let servers = ["a", "b", "c", "d"].map(Server::start);
    let proxy = Ringway::start(&(config(&servers[..3], settings) + NEVER_DOWN)).await;
    let client = |client, conn, laps| browse(User::many(client, USERS_EACH), 1 << 30, conn, laps);
    let mut traffic = Traffic::start(&proxy, CLIENTS, client).await;
    for &count in counts {
        proxy
            .reload(&(config(&servers[..count], settings) + NEVER_DOWN))
            .await;
        proxy.wait_state(servers[count - 1].name, "up").await;
        traffic.lap().await;
    }
    let broken: usize = traffic.finish().await.into_iter().sum();
    println!(
        "{settings:?}: {broken} of {} sessions broke",
        CLIENTS * USERS_EACH
    );
    broken as f64 / (CLIENTS * USERS_EACH) as f64
}

#[tokio::test]
async fn a_fourth_upstream_breaks_a_quarter_of_sessions_on_the_plain_ring() {
    let broken = broken_by_scaling("", &[4]).await;
    assert!((0.2..0.3).contains(&broken), "{broken}");
}

#[tokio::test]
async fn a_fourth_upstream_breaks_no_session_with_pin() {
    assert_eq!(broken_by_scaling(PIN, &[4]).await, 0.0);
}

#[tokio::test]
async fn scaling_up_and_down_breaks_no_session_with_handoff() {
    assert_eq!(broken_by_scaling("handoff = '1h'", &[4, 3, 2]).await, 0.0);
    assert_eq!(
        broken_by_scaling("handoff = '1h'\nramp = '1s'", &[4]).await,
        0.0
    );
}

#[tokio::test]
async fn a_rolling_restart_breaks_no_session_with_pin_and_drain() {
    let mut servers = ["a", "b", "c"].map(Server::start);
    let health = "[pools.api.health]\ninterval = '20ms'\ntimeout = '1m'";
    let proxy = Ringway::start(&(config(&servers, PIN) + health)).await;
    let client = |client, conn, laps| browse(User::many(client, 10), 3, conn, laps);
    let mut traffic = Traffic::start(&proxy, CLIENTS, client).await;
    for index in 0..servers.len() {
        let name = servers[index].name;
        eventually("some sessions", async || {
            servers[index].sessions().await > 0
        })
        .await;
        servers[index].drain = true;
        proxy.reload(&(config(&servers, PIN) + health)).await;
        // A login that was on its way during the reload has arrived after this.
        traffic.lap().await;
        eventually("the sessions to end", async || {
            servers[index].sessions().await == 0
        })
        .await;
        // A user who logs out drops the pin once the reply is in.
        proxy.wait_upstream(name, "in_flight", 0).await;

        servers[index].kill().await;
        traffic.lap().await;
        servers[index].boot();
        servers[index].drain = false;
        proxy.reload(&(config(&servers, PIN) + health)).await;
        proxy.wait_state(name, "up").await;
    }
    assert_eq!(traffic.finish().await, [0; CLIENTS]);
}

#[tokio::test]
async fn killing_an_upstream_misses_no_replicated_key() {
    for (settings, copies) in [("replication = { copies = 2 }", 2), ("", 1)] {
        let mut servers = ["a", "b", "c"].map(Server::start);
        let proxy = Ringway::start(&config(&servers, settings)).await;
        let reader = |client, mut conn: Conn, laps: Laps| async move {
            let (mut users, mut missed) = (User::many(client, USERS_EACH), 0);
            for user in &mut users {
                user.store(&mut conn).await;
            }
            while laps.another() {
                for user in &mut users {
                    missed += usize::from(!user.finds_session(&mut conn).await);
                }
            }
            missed
        };
        let traffic = Traffic::start(&proxy, CLIENTS, reader).await;
        eventually("every copy", async || {
            let mut stored = 0;
            for server in &servers {
                stored += server.sessions().await;
            }
            stored == copies * CLIENTS * USERS_EACH
        })
        .await;

        servers[0].kill().await;
        proxy.wait_state("a", "down").await;
        let missed: usize = traffic.finish().await.into_iter().sum();
        assert_eq!(
            missed == 0,
            copies == 2,
            "{missed} misses with {copies} copies"
        );
    }
}
