//! One task for each upstream, which follows its address and judges its health.

use std::cell::RefCell;
use std::future::pending;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{Instant, sleep_until};

use super::dns::{Answer, Dns, Name, Question};
use super::health::{Thresholds, Verdict};
use super::probe::{Outcome, Prober};
use super::report::LastError;
use super::task::Task;
use crate::config::{self, Address, ClientTls, Protocol};
use crate::routing::Health;
use crate::upstream::{FailureCount, SocketAddress, Target};

/// What all monitors share.
pub struct Services {
    pub dns: Dns,
    pub prober: Prober,
    /// Notified when a snapshot may be out of date.
    pub changed: Rc<Notify>,
}

/// Everything that decides how a connection to an upstream is made.
#[derive(Clone, PartialEq)]
pub struct Endpoint {
    pub address: Address,
    pub protocol: Protocol,
    pub tls: Option<(ClientTls, ServerName<'static>)>,
}

/// Probes one endpoint until it is dropped.
pub struct Monitor {
    pub endpoint: Endpoint,
    findings: Rc<RefCell<Findings>>,
    settings: watch::Sender<config::Health>,
    _task: Task,
}

pub struct Findings {
    verdict: Verdict,
    pub target: Arc<Target>,
    pub error: LastError,
    /// There has been a first attempt, though perhaps no result.
    pub attempted: bool,
}

impl Services {
    pub fn new(dns: &config::Dns) -> Rc<Self> {
        let changed = Rc::new(Notify::new());
        Rc::new(Self {
            dns: Dns::new(dns, changed.clone()),
            prober: Prober::new(),
            changed,
        })
    }
}

impl Monitor {
    /// Takes over the verdict of a `predecessor` at the same address, so that new certificates or
    /// another protocol move no keys.
    pub fn start(
        endpoint: Endpoint,
        settings: &config::Health,
        predecessor: Option<&Self>,
        services: &Rc<Services>,
    ) -> Self {
        let known = predecessor.filter(|old| old.endpoint.address == endpoint.address);
        let known = known.map(Self::findings);
        let (addresses, name) = match &endpoint.address {
            Address::Socket(address) => (vec![SocketAddress::Tcp(*address)], None),
            Address::Unix(path) => (vec![SocketAddress::Unix(path.clone())], None),
            Address::Host { host, port } => (
                known
                    .as_ref()
                    .map_or(Vec::new(), |old| old.target.addresses.clone()),
                Some((services.dns.follow(Question::Host(host.clone())), *port)),
            ),
        };
        let (failures, nudges) = FailureCount::new();
        let findings = Rc::new(RefCell::new(Findings {
            verdict: known.as_ref().map_or(Verdict::STARTING, |old| old.verdict),
            attempted: known.is_some_and(|old| old.attempted),
            error: LastError::default(),
            target: Arc::new(Target {
                addresses,
                authority: authority(&endpoint.address),
                protocol: endpoint.protocol,
                tls: (endpoint.tls.clone()).map(|(tls, name)| (tls.config, name)),
                failures,
            }),
        }));
        let (sender, settings) = watch::channel(settings.clone());
        let watcher = Watcher {
            findings: findings.clone(),
            services: services.clone(),
            name,
            nudges,
        };
        Self {
            endpoint,
            findings,
            settings: sender,
            _task: Task::spawn(watcher.run(settings)),
        }
    }

    pub fn findings(&self) -> std::cell::Ref<'_, Findings> {
        self.findings.borrow()
    }

    /// Unchanged settings leave the schedule alone, so reloads neither add probes nor delay them.
    pub fn configure(&self, settings: &config::Health) {
        if *self.settings.borrow() != *settings {
            self.settings.send_replace(settings.clone());
        }
    }
}

impl Findings {
    pub fn health(&self) -> Health {
        self.verdict.health()
    }

    fn note(&self, error: Option<String>) {
        if self.error.load().as_deref() != error.as_ref() {
            self.error.store(error.map(Arc::new));
        }
    }
}

struct Watcher {
    findings: Rc<RefCell<Findings>>,
    services: Rc<Services>,
    /// For a host name: its lookups, and the port.
    name: Option<(Rc<Name>, u16)>,
    nudges: mpsc::Receiver<()>,
}

/// Each of these cancels a probe under way, whose result would be out of date.
enum Event {
    Probed(Outcome),
    StruckOut,
    Resolved(Rc<Answer>),
    Unresolved,
    Configured,
}

impl Watcher {
    async fn run(mut self, mut updates: watch::Receiver<config::Health>) {
        let mut settings = updates.borrow().clone();
        let mut answers = self.name.as_ref().map(|(name, _)| name.subscribe());
        let mut due = Instant::now();
        // Every upstream's first probe comes at once; the second sets them apart.
        let mut least_gap = 0.1;
        loop {
            let thresholds = Thresholds {
                rise: settings.rise,
                fall: settings.fall,
            };
            let (health, target) = {
                let findings = self.findings.borrow();
                (findings.health(), findings.target.clone())
            };
            let probe = async {
                if !target.addresses.is_empty() {
                    sleep_until(due).await;
                    Event::Probed(self.services.prober.probe(&target, &settings).await)
                } else if health == Health::Starting {
                    sleep_until(due + settings.timeout).await;
                    Event::Unresolved
                } else {
                    pending().await
                }
            };
            let event = tokio::select! {
                event = probe => event,
                () = struck_out(&mut self.nudges, &self.findings, thresholds) => Event::StruckOut,
                Some(answer) = next_answer(&mut answers) => Event::Resolved(answer),
                Ok(()) = updates.changed() => Event::Configured,
            };

            let now = Instant::now();
            match event {
                Event::Probed(outcome) => {
                    self.probed(outcome, thresholds);
                    due = now + jittered(settings.interval, least_gap);
                    least_gap = 0.9;
                }
                Event::StruckOut => {
                    self.failed("requests' connections keep failing".into());
                    due = now + jittered(settings.interval, least_gap);
                }
                Event::Resolved(answer) => {
                    self.resolved(&answer);
                    due = now;
                }
                Event::Unresolved => self.resolved(&Answer::default()),
                Event::Configured => {
                    settings = updates.borrow().clone();
                    due = due.min(now + jittered(settings.interval, 0.1));
                }
            }

            let new_health = self.findings.borrow().health();
            if health == Health::Up && new_health == Health::Down {
                // Idle connections to an upstream that hung or vanished are not worth keeping.
                let addresses = self.findings.borrow().target.addresses.clone();
                self.retarget(addresses);
            }
            if new_health != health {
                self.services.changed.notify_one();
            }
        }
    }

    fn probed(&self, outcome: Outcome, thresholds: Thresholds) {
        let mut findings = self.findings.borrow_mut();
        findings.attempted = true;
        match outcome {
            Outcome::Passed => {
                findings.target.failures.clear();
                findings.verdict.probe_passed(thresholds);
                // Until it has risen, the last failure is still why it is down.
                if findings.health() == Health::Up {
                    findings.note(None);
                }
            }
            Outcome::Failed(error) => {
                let failures = findings.target.failures.count();
                findings.verdict.probe_failed(failures, thresholds);
                drop(findings);
                self.failed(error);
            }
            Outcome::Unknown(error) => findings.note(Some(error)),
        }
    }

    fn failed(&self, error: String) {
        self.findings.borrow().note(Some(error));
        if let Some((name, _)) = &self.name {
            // It may have come back elsewhere.
            name.hurry();
        }
    }

    fn resolved(&mut self, answer: &Answer) {
        let Some((_, port)) = self.name else { return };
        let addresses: Vec<_> = (answer.addresses.iter())
            .map(|&ip| SocketAddress::Tcp(SocketAddr::new(ip, port)))
            .collect();
        let mut findings = self.findings.borrow_mut();
        let moved = addresses != findings.target.addresses;
        if addresses.is_empty() {
            findings.attempted = true;
            findings.verdict.unresolved();
            findings.note(Some("the name does not resolve".into()));
        } else if moved {
            findings.verdict.moved();
        }
        drop(findings);
        if moved {
            self.retarget(addresses);
        }
    }

    /// A new target has no idle connections and no failures.
    fn retarget(&mut self, addresses: Vec<SocketAddress>) {
        let (failures, nudges) = FailureCount::new();
        self.nudges = nudges;
        let target = &mut self.findings.borrow_mut().target;
        *target = Arc::new(Target {
            addresses,
            failures,
            ..Target::clone(target)
        });
        self.services.changed.notify_one();
    }
}

/// Returns once real requests have taken the upstream down.
async fn struck_out(
    nudges: &mut mpsc::Receiver<()>,
    findings: &RefCell<Findings>,
    thresholds: Thresholds,
) {
    // The target holds the sender, so this ends only by returning.
    while nudges.recv().await.is_some() {
        let mut findings = findings.borrow_mut();
        let (health, failures) = (findings.health(), findings.target.failures.count());
        findings.verdict.struck(failures, thresholds);
        if findings.health() != health {
            return;
        }
    }
}

async fn next_answer(
    answers: &mut Option<watch::Receiver<Option<Rc<Answer>>>>,
) -> Option<Rc<Answer>> {
    let answers = answers.as_mut()?;
    answers.changed().await.ok()?;
    answers.borrow().clone()
}

/// Between `least` and 1.1 times `interval`.
fn jittered(interval: Duration, least: f64) -> Duration {
    interval.mul_f64(least + fastrand::f64() * (1.1 - least))
}

fn authority(address: &Address) -> String {
    match address {
        Address::Unix(_) => "localhost".into(),
        _ => shown(address),
    }
}

/// An SRV target is looked up with its final dot, but goes by its name without.
pub fn shown(address: &Address) -> String {
    match address {
        Address::Host { host, port } => format!("{}:{port}", host.trim_end_matches('.')),
        _ => address.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn probes_are_jittered_around_the_interval() {
        fastrand::seed(1);
        let gaps = (0..1000).map(|_| jittered(Duration::from_secs(1), 0.9).as_millis());
        let gaps: std::collections::BTreeSet<_> = gaps.collect();
        assert!(gaps.len() > 150 && gaps.iter().all(|gap| (900..1100).contains(gap)));
    }
}
