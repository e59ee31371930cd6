//! Seeded tests of the decisions, with no socket and no clock.

mod balancer;
mod history;
mod layout;
mod pin;
mod routes;

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::{Health, Pool, Priority, Upstream};
use crate::config::{self, Config, Protocol};
use crate::placement::{Algorithm, Member};
use crate::telemetry::stats::UpstreamStats;
use crate::upstream::{FailureCount, Target};

/// A name, a weight and a health.
type Entry = (&'static str, u32, Health);

/// `settings` go into the table of the pool `api`.
fn config(settings: &str) -> Config {
    let text = format!(
        "listeners = [{{ address = '127.0.0.1:0' }}]
        [pools.api]
        key = 'header:Key'
        upstreams = ['127.0.0.1:1']
        {settings}"
    );
    config::parse(&text, Path::new("ringway.toml"), &|_| None).unwrap()
}

fn settings(settings: &str) -> config::Pool {
    config::Pool::clone(&config(settings).pools[0])
}

fn up(names: &[&'static str]) -> Vec<Entry> {
    names.iter().map(|&name| (name, 1, Health::Up)).collect()
}

fn pool(config: &config::Pool, entries: &[Entry], previous: Option<&Pool>, now: Instant) -> Pool {
    let upstreams = upstreams(config, entries);
    Pool::new(Arc::new(config.clone()), upstreams, previous, 1, now).unwrap()
}

fn upstreams(config: &config::Pool, entries: &[Entry]) -> Vec<Upstream> {
    let upstream = |(index, &(name, weight, health)): (usize, &Entry)| {
        let member = Member::new(name);
        let slot = |index: usize| (index * 16_384 / entries.len()) as u16;
        let mut rng = fastrand::Rng::with_seed(name.as_bytes()[0].into());
        Upstream {
            member: match config.algorithm {
                Algorithm::Slots => member.with_slots([slot(index)..=slot(index + 1) - 1]),
                Algorithm::Tokens => member.with_tokens((0..16).map(|_| rng.i64(..))),
                _ => member.with_weight(weight),
            },
            address: format!("{name}:80"),
            priority: Priority::default(),
            drain: false,
            lingering: false,
            health,
            target: Arc::new(Target {
                addresses: Vec::new(),
                authority: name.into(),
                protocol: Protocol::Http1,
                tls: None,
                failures: FailureCount::new().0,
            }),
            stats: Arc::new(UpstreamStats::new(1)),
            load: Arc::default(),
        }
    };
    entries.iter().enumerate().map(upstream).collect()
}
