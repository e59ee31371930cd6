//! Discovery by DNS: looks a name up again whenever its answer expires.

mod answer;
mod name_server;
mod resolver;

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tracing::warn;

use super::endpoint::Endpoint;
use super::subscription::Sender;
use crate::config::{self, Address, Records};
use crate::control::task::catch_panic;
use crate::telemetry::Throttle;
use answer::{Answer, Srv};
use resolver::Resolver;

pub struct Dns {
    resolver: Resolver,
    warnings: Throttle,
}

const MIN_TTL: Duration = Duration::from_secs(1);
/// Docker's DNS says ten minutes, though containers come and go.
const MAX_MEMBERSHIP_TTL: Duration = Duration::from_secs(5);
/// Can be longer, since an upstream that fails a health check has its name looked up at once.
const MAX_HOST_TTL: Duration = Duration::from_secs(30);
/// Each priority has a table of its own, so those past this rank share one.
const MAX_RANK: usize = 7;

impl Dns {
    pub fn new(config: &config::Dns) -> Self {
        Self {
            resolver: Resolver::new(&config.servers),
            warnings: Throttle::default(),
        }
    }

    /// Returns whether the servers differ from the ones before.
    pub fn configure(&self, config: &config::Dns) -> bool {
        self.resolver.use_servers(&config.servers)
    }

    pub async fn follow(self: Rc<Self>, records: Records, sender: Sender) {
        self.poll(&records, MAX_MEMBERSHIP_TTL, sender).await;
    }

    pub async fn follow_host(self: Rc<Self>, host: String, sender: Sender) {
        let records = Records::Addresses { host, port: 0 };
        self.poll(&records, MAX_HOST_TTL, sender).await;
    }

    async fn poll(&self, records: &Records, max_ttl: Duration, sender: Sender) {
        let (Records::Addresses { host: name, .. } | Records::Srv { name }) = records;
        let mut answer = Answer::default();
        loop {
            let found = catch_panic(self.resolver.resolve(records, &answer)).await;
            let (ttl, error);
            (answer, ttl, error) = match found.unwrap_or_else(|| Err("internal error".into())) {
                Ok(Some((answer, ttl))) => (answer, ttl, None),
                Ok(None) => (Answer::default(), MIN_TTL, Some("no records".into())),
                Err(error) => (answer, MIN_TTL, Some(error)),
            };
            if sender.set_error(error.as_deref())
                && let Some(error) = &error
                && let Some(suppressed) = self.warnings.allow(Instant::now())
            {
                let kept = answer.addresses.len() + answer.services.len();
                warn!(name, error, kept, suppressed, "DNS lookup failed");
            }
            sender.send(endpoints(records, &answer));
            tokio::time::sleep(MIN_TTL).await;
            let rest = ttl.clamp(MIN_TTL, max_ttl) - MIN_TTL;
            let _ = tokio::time::timeout(rest, sender.refresh_requested()).await;
        }
    }
}

fn endpoints(records: &Records, answer: &Answer) -> Vec<Endpoint> {
    match records {
        Records::Addresses { host, port } => {
            let host: Rc<str> = host.as_str().into();
            let endpoint = |&ip| Endpoint {
                server_name: Some(host.clone()),
                ..Endpoint::at(Address::Socket(SocketAddr::new(ip, *port)))
            };
            answer.addresses.iter().map(endpoint).collect()
        }
        Records::Srv { .. } => {
            let tiers = answer.services.chunk_by(|a, b| a.priority == b.priority);
            let endpoint = |rank: usize, Srv { target, port, .. }: Srv| Endpoint {
                rank: rank.min(MAX_RANK) as u8,
                ..Endpoint::at(Address::Host { host: target, port })
            };
            (tiers.enumerate())
                .flat_map(|(rank, tier)| tier.iter().map(move |srv| endpoint(rank, srv.clone())))
                .collect()
        }
    }
}
