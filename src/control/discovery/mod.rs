//! Finds upstreams and their addresses, in the background.
//!
//! Every source has the same interface: it is given a `Sender`, and keeps a list of
//! [`Endpoint`]s current in it until the [`Subscription`] at the other end is dropped.

mod dns;
mod endpoint;
#[cfg(feature = "kubernetes")]
mod kubernetes;
mod subscription;

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::sync::Notify;

use crate::config::{Config, Records, Service};
use dns::Dns;
pub use endpoint::{Endpoint, Endpoints, display_address};
pub use subscription::{Subscription, Updates};

/// The least time that a source is given for its first answer. It lets a second name server
/// stand in for a silent one, which resolv.conf gives 5 s by default.
pub const FIRST_ANSWER_WAIT: Duration = Duration::from_secs(6);

/// What to follow.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Query {
    /// Where one upstream is. Its endpoints have port 0.
    Host(String),
    /// Which upstreams there are, by DNS.
    Dns(Records),
    /// Which upstreams there are, by EndpointSlices.
    Kubernetes(Service),
}

/// Everything that is being followed. Those who ask the same share one subscription.
pub struct Discovery {
    dns: Rc<Dns>,
    #[cfg(feature = "kubernetes")]
    kubernetes: Rc<kubernetes::Kubernetes>,
    subscriptions: RefCell<HashMap<Query, Weak<Subscription>>>,
    changed: Rc<Notify>,
}

impl Discovery {
    /// `changed` is notified of every new answer.
    pub fn new(config: &Config, changed: Rc<Notify>) -> Self {
        Self {
            dns: Rc::new(Dns::new(&config.dns)),
            #[cfg(feature = "kubernetes")]
            kubernetes: Rc::new(kubernetes::Kubernetes::new(&config.kubernetes)),
            subscriptions: RefCell::default(),
            changed,
        }
    }

    /// Asks this config's servers from now on, beginning with everything already followed.
    pub fn configure(&self, config: &Config) {
        self.prune();
        if self.dns.configure(&config.dns) {
            self.refresh(|query| !matches!(query, Query::Kubernetes(_)));
        }
        #[cfg(feature = "kubernetes")]
        if self.kubernetes.configure(&config.kubernetes) {
            self.refresh(|query| matches!(query, Query::Kubernetes(_)));
        }
    }

    pub fn subscribe(&self, query: Query) -> Rc<Subscription> {
        let mut subscriptions = self.subscriptions.borrow_mut();
        if let Some(shared) = subscriptions.get(&query).and_then(Weak::upgrade) {
            return shared;
        }
        let (changed, dns) = (self.changed.clone(), self.dns.clone());
        let subscription = Rc::new(match query.clone() {
            Query::Host(host) => Subscription::start(changed, |to| dns.follow_host(host, to)),
            Query::Dns(records) => Subscription::start(changed, |to| dns.follow(records, to)),
            #[cfg(feature = "kubernetes")]
            Query::Kubernetes(service) => {
                Subscription::start(changed, |to| self.kubernetes.clone().follow(service, to))
            }
            // Such a build refuses the config.
            #[cfg(not(feature = "kubernetes"))]
            Query::Kubernetes(_) => Subscription::start(changed, |_| async {}),
        });
        subscriptions.insert(query, Rc::downgrade(&subscription));
        subscription
    }

    /// Frees what is left of the subscriptions that were dropped.
    pub fn prune(&self) {
        (self.subscriptions.borrow_mut()).retain(|_, each| each.strong_count() > 0);
    }

    fn refresh(&self, which: impl Fn(&Query) -> bool) {
        let subscriptions = self.subscriptions.borrow();
        let chosen = subscriptions.iter().filter(|(query, _)| which(query));
        (chosen.filter_map(|(_, each)| each.upgrade())).for_each(|each| each.refresh());
    }
}
