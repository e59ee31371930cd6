//! One `discover` entry of a pool.

use std::rc::Rc;

use super::entry::Spec;
use crate::config::{self, DiscoverService};
use crate::control::discovery::{Discovery, Endpoints, Query, Subscription};
use crate::control::report::{Cause, LastError};
use crate::placement::Member;
use crate::routing::Priority;

#[derive(Clone)]
pub struct DiscoverySource {
    settings: Settings,
    subscription: Rc<Subscription>,
    /// The answer that the pool's entries came from.
    endpoints: Option<Endpoints>,
}

#[derive(Clone)]
struct Settings {
    query: Query,
    /// As the file has it.
    label: String,
    /// Goes before each endpoint's name.
    prefix: String,
    weight: u32,
    drain: bool,
    backup: bool,
}

impl DiscoverySource {
    /// Each of the pool's, with its latest answer.
    pub fn all(pool: &config::Pool, discovery: &Discovery) -> Vec<Self> {
        let dns = pool.discover.iter().map(|entry| Settings {
            query: Query::Dns(entry.records.clone()),
            label: entry.records.to_string(),
            prefix: String::new(),
            weight: entry.weight,
            drain: entry.drain,
            backup: entry.backup,
        });
        let kubernetes = (pool.services.iter().enumerate()).map(|(index, entry)| Settings {
            query: Query::Kubernetes(entry.service.clone()),
            label: entry.service.to_string(),
            prefix: prefix(entry, &pool.services[..index]),
            weight: entry.weight,
            drain: entry.drain,
            backup: entry.backup,
        });
        let source = |settings: Settings| {
            let subscription = discovery.subscribe(settings.query.clone());
            Self {
                settings,
                endpoints: subscription.endpoints(),
                subscription,
            }
        };
        dns.chain(kubernetes).map(source).collect()
    }

    pub fn specs(&self) -> impl Iterator<Item = Spec> {
        let (settings, endpoints) = (&self.settings, self.endpoints.as_deref());
        endpoints.unwrap_or_default().iter().map(|endpoint| Spec {
            member: Member::new([&*settings.prefix, &endpoint.name].concat())
                .with_weight(settings.weight),
            address: endpoint.address.clone(),
            second_address: endpoint.second_address,
            server_name: endpoint.server_name.clone(),
            priority: Priority {
                backup: settings.backup,
                rank: endpoint.rank,
            },
            drain: settings.drain || endpoint.condition.is_terminating(),
            is_ready: endpoint.condition.is_serving(),
            is_discovered: true,
        })
    }

    pub fn has_answer(&self) -> bool {
        self.endpoints.is_some()
    }

    /// Says which kind of source this is, if it has a newer answer.
    pub fn pending_change(&self) -> Option<Cause> {
        let cause = match self.settings.query {
            Query::Kubernetes(_) => Cause::Kubernetes,
            Query::Host(_) | Query::Dns(_) => Cause::Dns,
        };
        (self.subscription.endpoints() != self.endpoints).then_some(cause)
    }

    /// The entry as the file has it, and what is wrong with it.
    pub fn error(&self) -> (String, LastError) {
        (self.settings.label.clone(), self.subscription.error.clone())
    }
}

/// Keeps apart upstreams that would share a pod's name: those of two namespaces, and two ports of
/// one Service. It depends on the file alone, so no pod is renamed as others come and go.
fn prefix(entry: &DiscoverService, earlier: &[DiscoverService]) -> String {
    let service = &entry.service;
    let may_clash = earlier
        .first()
        .is_some_and(|first| first.service.namespace != service.namespace)
        || earlier
            .iter()
            .any(|other| other.service.name == service.name);
    match may_clash {
        true => format!("{}/", service.to_string().trim_start_matches("kubernetes:")),
        false => String::new(),
    }
}
