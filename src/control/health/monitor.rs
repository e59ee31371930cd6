//! One task for each upstream, which follows its address and judges its health.

use std::cell::{Ref, RefCell};
use std::future::pending;
use std::iter;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{Instant, sleep_until};

use super::check::{Checker, Outcome};
use super::state::{HealthState, Thresholds};
use crate::config::{self, Address, ClientTls, Config, Protocol};
use crate::control::discovery::{
    Discovery, Endpoint, Endpoints, FIRST_ANSWER_WAIT, Query, Subscription, Updates,
    display_address,
};
use crate::control::report::LastError;
use crate::control::task::Task;
use crate::routing::Health;
use crate::upstream::{FailureCount, SocketAddress, Target};

/// What all pools and monitors share.
pub struct Context {
    pub workers: usize,
    pub discovery: Discovery,
    checker: Checker,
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
    state: HealthState,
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
    fn thresholds(&self, for_connection: bool) -> Thresholds {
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
    fn rule_out(&mut self, reason: &str) {
        self.attempted = true;
        self.state.unresolved();
        self.error.set(Some(reason));
    }
}

struct CheckLoop {
    status: Rc<RefCell<Status>>,
    context: Rc<Context>,
    /// For a host name: its lookups, and the port.
    name: Option<(Rc<Subscription>, u16)>,
    failure_events: mpsc::Receiver<()>,
}

/// Each of these cancels a check under way, whose result would be out of date.
enum Event {
    Checked(Outcome),
    RequestsFailed,
    Resolved(Endpoints),
    Unresolved,
    Configured,
}

impl CheckLoop {
    async fn run(mut self, mut updates: watch::Receiver<Settings>) {
        let mut settings = updates.borrow().clone();
        let mut answers = self.name.as_ref().map(|(name, _)| name.updates());
        let mut due = Instant::now();
        // Every upstream's first check comes at once; the second sets them apart.
        let mut min_gap = 0.1;
        // A name that changes faster than a check times out must not cancel every check.
        let mut new_addresses = 0;
        loop {
            let (health, target) = {
                let status = self.status.borrow();
                (status.health(), status.target.clone())
            };
            let check = async {
                if !target.addresses.is_empty() {
                    sleep_until(due).await;
                    let (checker, is_first) = (&self.context.checker, health == Health::Starting);
                    Event::Checked(checker.check(&target, &settings.health, is_first).await)
                } else if health == Health::Starting {
                    sleep_until(due + settings.health.timeout.max(FIRST_ANSWER_WAIT)).await;
                    Event::Unresolved
                } else {
                    pending().await
                }
            };
            let passive = passive_check(&mut self.failure_events, &self.status, &settings);
            let follows = !settings.lingering && (new_addresses < 2 || target.addresses.is_empty());
            let event = tokio::select! {
                event = check => event,
                () = passive => Event::RequestsFailed,
                Some(answer) = next_answer(&mut answers), if follows => Event::Resolved(answer),
                Ok(()) = updates.changed() => Event::Configured,
            };

            let now = Instant::now();
            match event {
                Event::Checked(outcome) => {
                    self.checked(outcome, &settings);
                    due = now + jittered(settings.health.interval, min_gap);
                    (min_gap, new_addresses) = (0.9, 0);
                }
                Event::RequestsFailed => {
                    self.failed("connections for requests keep failing");
                    due = now + jittered(settings.health.interval, min_gap);
                }
                Event::Resolved(answer) => {
                    if !answer.is_empty() || !settings.outlives_name || target.addresses.is_empty()
                    {
                        self.resolved(&answer);
                    }
                    due = now;
                    new_addresses += 1;
                }
                Event::Unresolved => self.resolved(&[]),
                Event::Configured => {
                    settings = updates.borrow().clone();
                    due = due.min(now + jittered(settings.health.interval, 0.1));
                }
            }

            let new_health = self.status.borrow().health();
            if health == Health::Up && new_health == Health::Down {
                // Idle connections to an upstream that hung or vanished are not worth keeping.
                let addresses = self.status.borrow().target.addresses.clone();
                self.retarget(addresses);
            }
            if new_health != health {
                self.context.changed.notify_one();
            }
        }
    }

    fn checked(&self, outcome: Outcome, settings: &Settings) {
        let mut status = self.status.borrow_mut();
        status.attempted = true;
        let thresholds = settings.thresholds(matches!(outcome, Outcome::Unreachable(_)));
        match outcome {
            Outcome::Passed => {
                status.target.failures.clear();
                status.state.check_passed(thresholds);
                // Until it has risen, the last failure is still why it is down.
                if status.health() == Health::Up {
                    status.error.set(None);
                }
            }
            Outcome::Failed(error) | Outcome::Unreachable(error) => {
                let failures = status.target.failures.count();
                status.state.check_failed(failures, thresholds);
                drop(status);
                self.failed(&error);
            }
            Outcome::Unknown(error) => drop(status.error.set(Some(&error))),
        }
    }

    fn failed(&self, error: &str) {
        self.status.borrow().error.set(Some(error));
        if let Some((name, _)) = &self.name {
            // It may have come back elsewhere.
            name.refresh();
        }
    }

    fn resolved(&mut self, endpoints: &[Endpoint]) {
        let Some((_, port)) = self.name else { return };
        let addresses = endpoints.iter().filter_map(|found| match found.address {
            Address::Socket(address) => Some(SocketAddr::new(address.ip(), port)),
            _ => None,
        });
        let addresses: Vec<_> = addresses.map(SocketAddress::Tcp).collect();
        let mut status = self.status.borrow_mut();
        let moved = addresses != status.target.addresses;
        if addresses.is_empty() {
            status.rule_out("the name does not resolve");
        } else if moved {
            let failures = status.target.failures.count();
            status.state.address_changed(failures);
        }
        drop(status);
        if moved {
            self.retarget(addresses);
        }
    }

    /// A new target has no idle connections and no failures.
    fn retarget(&mut self, addresses: Vec<SocketAddress>) {
        let (failures, failure_events) = FailureCount::new();
        self.failure_events = failure_events;
        let target = &mut self.status.borrow_mut().target;
        *target = Arc::new(Target {
            addresses,
            failures,
            ..Target::clone(target)
        });
        self.context.changed.notify_one();
    }
}

/// Returns once real requests have taken the upstream down.
async fn passive_check(
    failure_events: &mut mpsc::Receiver<()>,
    status: &RefCell<Status>,
    settings: &Settings,
) {
    // The target holds the sender, so this ends only by returning.
    while failure_events.recv().await.is_some() {
        let mut status = status.borrow_mut();
        let health = status.health();
        // A later success has perhaps cleared the count, which does not save one that lingers.
        let failures = (status.target.failures.count()).max(settings.lingering.into());
        (status.state).requests_failed(failures, settings.thresholds(true));
        if status.health() != health {
            return;
        }
    }
}

async fn next_answer(answers: &mut Option<Updates>) -> Option<Endpoints> {
    let answers = answers.as_mut()?;
    answers.changed().await.ok()?;
    answers.borrow().clone()
}

/// Between `min` and 1.1 times `interval`.
fn jittered(interval: Duration, min: f64) -> Duration {
    interval.mul_f64(min + fastrand::f64() * (1.1 - min))
}

fn authority(address: &Address) -> String {
    match address {
        Address::Unix(_) => "localhost".into(),
        _ => display_address(address),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checks_are_jittered_around_the_interval() {
        fastrand::seed(1);
        let gaps = (0..1000).map(|_| jittered(Duration::from_secs(1), 0.9).as_millis());
        let gaps: std::collections::BTreeSet<_> = gaps.collect();
        assert!(gaps.len() > 150 && gaps.iter().all(|gap| (900..1100).contains(gap)));
    }
}
