//! A monitor's task, which follows one upstream's address and runs its health checks.

use std::cell::RefCell;
use std::future::pending;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

use super::check::Outcome;
use super::monitor::{Context, Settings, Status};
use crate::config::Address;
use crate::control::discovery::{Endpoint, Endpoints, FIRST_ANSWER_WAIT, Subscription, Updates};
use crate::routing::Health;
use crate::upstream::{FailureCount, SocketAddress, Target};

pub struct CheckLoop {
    pub status: Rc<RefCell<Status>>,
    pub context: Rc<Context>,
    /// For a host name: its lookups, and the port.
    pub name: Option<(Rc<Subscription>, u16)>,
    pub failure_events: mpsc::Receiver<()>,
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
    pub async fn run(mut self, mut updates: watch::Receiver<Settings>) {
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
