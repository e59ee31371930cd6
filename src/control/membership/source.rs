//! One `discover` entry of a pool.

use std::rc::Rc;

use super::entry::Spec;
use crate::config;
use crate::control::discovery::{Discovery, Endpoints, Query, Subscription};
use crate::control::report::Cause;
use crate::placement::Member;
use crate::routing::Priority;

#[derive(Clone)]
pub struct DiscoverySource {
    subscription: Rc<Subscription>,
    /// The answer that the pool's entries came from.
    endpoints: Option<Endpoints>,
    weight: u32,
    drain: bool,
    backup: bool,
}

impl DiscoverySource {
    /// Each of the pool's, with its latest answer.
    pub fn all(pool: &config::Pool, discovery: &Discovery) -> Vec<Self> {
        let source = |discover: &config::Discover| {
            let subscription = discovery.subscribe(Query::Dns(discover.records.clone()));
            Self {
                endpoints: subscription.endpoints(),
                subscription,
                weight: discover.weight,
                drain: discover.drain,
                backup: discover.backup,
            }
        };
        pool.discover.iter().map(source).collect()
    }

    pub fn specs(&self) -> impl Iterator<Item = Spec> {
        let endpoints = self.endpoints.as_deref().unwrap_or_default();
        endpoints.iter().map(|endpoint| Spec {
            member: Member::new(&endpoint.name).with_weight(self.weight),
            address: endpoint.address.clone(),
            server_name: endpoint.server_name.clone(),
            priority: Priority {
                backup: self.backup,
                rank: endpoint.rank,
            },
            drain: self.drain,
            is_discovered: true,
        })
    }

    pub fn has_answer(&self) -> bool {
        self.endpoints.is_some()
    }

    /// Says which kind of source this is, if it has a newer answer.
    pub fn pending_change(&self) -> Option<Cause> {
        (self.subscription.endpoints() != self.endpoints).then_some(Cause::Dns)
    }
}
