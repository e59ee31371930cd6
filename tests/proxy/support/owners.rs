//! Where keys should go, and where they do.

use std::fmt::Display;

use ringway::placement::{Algorithm, Member, Placement};

use super::Ringway;

/// Enough for each of a few upstreams to own some.
pub const KEYS: usize = 100;

/// Health settings under which only the first probe counts.
pub const NEVER_DOWN: &str =
    "[pools.api.health]\ninterval = '1h'\ntimeout = '1m'\nfall = 1000000\n";
/// Health settings under which the latest probe of `/health` counts.
pub const ALERT: &str =
    "[pools.api.health]\npath = '/health'\ninterval = '20ms'\ntimeout = '1m'\nfall = 1\nrise = 1\n";

/// An entry of `upstreams`. `address` displays in quotes, and `settings` begins with a comma.
pub fn named(name: &str, address: impl Display, settings: &str) -> String {
    format!("{{ name = {name:?}, address = {address}{settings} }}")
}

/// The owner of each of the keys `0..KEYS` on the default ring of these upstreams.
pub fn owners_among(names: &[&str]) -> Vec<String> {
    let ring = ring(names);
    let owner = |key: usize| ring.owner(key.to_string().as_bytes()).expect("an owner");
    (0..KEYS).map(|key| names[owner(key)].to_owned()).collect()
}

/// A key whose preference list on the default ring of these upstreams is this order.
pub fn key_preferring(order: &[&str]) -> String {
    let ring = ring(order);
    let mut keys = (0..100_000).map(|key: u32| key.to_string());
    let key = keys.find(|key| ring.preference(key.as_bytes()).is_sorted());
    key.expect("every order has its keys")
}

impl Ringway {
    /// The [`Echo`](super::Echo) that answers each of the keys `0..KEYS`.
    pub async fn owners(&self) -> Vec<String> {
        let mut conn = self.connect().await;
        let mut owners = Vec::new();
        for key in 0..KEYS {
            let reply = conn.get("/", &[("Key", &key.to_string())]).await;
            owners.push(reply.upstream().to_owned());
        }
        owners
    }

    pub async fn wait_state(&self, name: &str, state: &str) {
        self.wait_upstream(name, "state", state).await;
    }

    /// What `/status` says of an upstream of the pool `api`.
    pub async fn upstream_status(&self, name: &str) -> serde_json::Value {
        let status = self.status().await;
        let upstreams = status["pools"]["api"]["upstreams"].as_array();
        let found = upstreams.and_then(|all| all.iter().find(|one| one["name"] == name));
        found.expect("an upstream of that name").clone()
    }

    /// The sum of the series of this metric that have a label with this value.
    pub async fn counted(&self, metric: &str, value: &str) -> u64 {
        let (metric, value) = (format!("{metric}{{"), format!("=\"{value}\""));
        let text = self.admin_get("/metrics").await.text();
        let series =
            (text.lines()).filter(|line| line.starts_with(&metric) && line.contains(&value));
        let counts = series.filter_map(|line| line.rsplit(' ').next()?.parse::<u64>().ok());
        counts.reduce(|a, b| a + b).expect("such a series")
    }
}

fn ring(names: &[&str]) -> Placement {
    let members: Vec<_> = names.iter().copied().map(Member::new).collect();
    Placement::new(Algorithm::default(), &members).expect("distinct names")
}
