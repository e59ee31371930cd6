//! One upstream's health and addresses, which a task of its own keeps current.

use std::cell::{Ref, RefCell};
use std::iter;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use tokio::sync::{Notify, watch};

use super::check::Checker;
use super::check_loop::CheckLoop;
use super::state::{HealthState, Thresholds};
use crate::config::{self, Address, ClientTls, Config, Protocol};
use crate::control::discovery::{Discovery, Query, display_address};
use crate::control::report::LastError;
use crate::control::task::Task;
use crate::routing::Health;
use crate::upstream::{FailureCount, SocketAddress, Target};

/// What all pools and monitors share.
pub struct Context {
    pub workers: usize,
    pub discovery: Discovery,
    pub(super) checker: Checker,
    /// Notified when a snapshot may be out of date.
    pub changed: Rc<Notify>,
}

/// Everything that decides how a connection to an upstream is made.
#[derive(Clone, PartialEq)]
pub struct Destination {
    pub address: Address,
    pub second_address: Option<SocketAddr>,
    /// If discovery says that it is not, it is down and is not checked.
    pub is_ready: bool,
    pub protocol: Protocol,
    pub tls: Option<(ClientTls, ServerName<'static>)>,
}

/// What can change while a monitor runs.
#[derive(Clone, PartialEq)]
pub struct Settings {
    pub health: config::Health,
    /// One failed connection takes it down, and its name is no longer followed.
    pub lingering: bool,
    /// It keeps its last addresses if its name loses its records.
    pub outlives_name: bool,
}

/// Checks one destination until it is dropped.
pub struct Monitor {
    pub destination: Destination,
    status: Rc<RefCell<Status>>,
    settings: watch::Sender<Settings>,
    _task: Option<Task>,
}

pub struct Status {
    pub(super) state: HealthState,
    pub target: Arc<Target>,
    pub error: LastError,
    /// There has been a first attempt, though perhaps no result.
    pub attempted: bool,
}

impl Context {
    pub fn new(config: &Config, workers: usize) -> Rc<Self> {
        let changed = Rc::new(Notify::new());
        Rc::new(Self {
            workers,
            discovery: Discovery::new(config, changed.clone()),
            checker: Checker::new(),
            changed,
        })
    }
}

impl Monitor {
    /// Takes over the health of a `predecessor` at the same address, so that new certificates or
    /// another protocol move no keys.
    pub fn start(
        destination: Destination,
        settings: Settings,
        predecessor: Option<&Self>,
        context: &Rc<Context>,
    ) -> Self {
        let known = predecessor.filter(|old| {
            old.destination.address == destination.address && old.destination.is_ready
        });
        let known = known.map(Self::status);
        let (addresses, name) = match &destination.address {
            Address::Socket(address) => {
                let both = iter::once(*address).chain(destination.second_address);
                (both.map(SocketAddress::Tcp).collect(), None)
            }
            Address::Unix(path) => (vec![SocketAddress::Unix(path.clone())], None),
            Address::Host { host, port } => {
                let lookups = context.discovery.subscribe(Query::Host(host.clone()));
                let addresses = known.as_ref().map(|old| old.target.addresses.clone());
                (addresses.unwrap_or_default(), Some((lookups, *port)))
            }
        };
        let (failures, failure_events) = FailureCount::new();
        let status = Rc::new(RefCell::new(Status {
            state: known
                .as_ref()
                .map_or(HealthState::STARTING, |old| old.state),
            attempted: known.is_some_and(|old| old.attempted),
            error: LastError::default(),
            target: Arc::new(Target {
                addresses,
                authority: authority(&destination.address),
                protocol: destination.protocol,
                tls: (destination.tls.clone()).map(|(tls, name)| (tls.config, name)),
                failures,
            }),
        }));
        if !destination.is_ready {
            (status.borrow_mut()).rule_out("Kubernetes says that it is not ready");
        }
        let (sender, settings) = watch::channel(settings);
        let checks = CheckLoop {
            status: status.clone(),
            context: context.clone(),
            name,
            failure_events,
        };
        Self {
            _task: (destination.is_ready).then(|| Task::spawn(checks.run(settings))),
            destination,
            status,
            settings: sender,
        }
    }

    pub fn status(&self) -> Ref<'_, Status> {
        self.status.borrow()
    }

    /// Unchanged settings leave the schedule alone, so reloads neither add checks nor delay them.
    pub fn configure(&self, settings: Settings) {
        if *self.settings.borrow() != settings {
            self.settings.send_replace(settings);
        }
    }
}

impl Settings {
    pub(super) fn thresholds(&self, for_connection: bool) -> Thresholds {
        let config::Health { rise, fall, .. } = self.health;
        let at_once = self.lingering && for_connection;
        let fall = if at_once { 1 } else { fall };
        Thresholds { rise, fall }
    }
}

impl Status {
    pub fn health(&self) -> Health {
        self.state.health()
    }

    /// Takes it down with no check.
    pub(super) fn rule_out(&mut self, reason: &str) {
        self.attempted = true;
        self.state.unresolved();
        self.error.set(Some(reason));
    }
}

fn authority(address: &Address) -> String {
    match address {
        Address::Unix(_) => "localhost".into(),
        _ => display_address(address),
    }
}
