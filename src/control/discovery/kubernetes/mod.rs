//! Discovery by Kubernetes: lists a Service's EndpointSlices, and then watches them.
//!
//! Whatever goes wrong, the last endpoints stay in force and everything starts afresh: a new
//! client reads the token and the CA again, and a new list needs no resource version that the API
//! server may have lost.

mod client;
mod departures;
mod slices;

use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::Api;
use kube::runtime::watcher::{self, Event};
use tokio::time::{sleep, sleep_until};
use tracing::{info, warn};

use super::subscription::Sender;
use crate::config::{self, Service};
use crate::control::task::catch_panic;
use client::Connection;
use departures::Departures;
use slices::Slices;

pub struct Kubernetes {
    settings: RefCell<config::Kubernetes>,
}

/// Follows one Service.
struct ServiceWatch {
    service: Service,
    sender: Sender,
    departures: Departures,
}

/// Gathers the events of one change, such as a pod's IPv4 and IPv6 slices.
const DEBOUNCE: Duration = Duration::from_millis(20);
/// A watch that lasts this long works. A role may allow the list before it, and no more.
const WATCH_PROVEN: Duration = Duration::from_secs(1);
const MIN_BACKOFF: Duration = Duration::from_millis(200);
const MAX_BACKOFF: Duration = Duration::from_secs(5);

impl Kubernetes {
    pub fn new(settings: &config::Kubernetes) -> Self {
        Self {
            settings: RefCell::new(settings.clone()),
        }
    }

    /// Returns whether the settings differ from the ones before.
    pub fn configure(&self, settings: &config::Kubernetes) -> bool {
        self.settings.replace(settings.clone()) != *settings
    }

    pub async fn follow(self: Rc<Self>, service: Service, sender: Sender) {
        let mut watch = ServiceWatch {
            service,
            sender: sender.clone(),
            departures: Departures::default(),
        };
        let mut backoff = MIN_BACKOFF;
        loop {
            let (began, settings) = (Instant::now(), self.settings.borrow().clone());
            let attempt = async {
                match catch_panic(watch.run(settings)).await {
                    Some(Ok(())) => {
                        info!(source = %watch.service, "the watch has expired; listing again")
                    }
                    Some(Err(error)) => watch.fail(error),
                    None => watch.fail("internal error".into()),
                }
                if began.elapsed() > MAX_BACKOFF {
                    backoff = MIN_BACKOFF;
                }
                sleep(backoff.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
                backoff = MAX_BACKOFF.min(backoff * 2);
            };
            tokio::select! {
                () = attempt => {}
                () = sender.refresh_requested() => {}
            }
        }
    }
}

impl ServiceWatch {
    /// Returns `Ok` when the watch has merely expired.
    async fn run(&mut self, settings: config::Kubernetes) -> Result<(), String> {
        let connection = Connection::open(settings).await?;
        let client = connection.client.clone();
        let namespace = self.service.namespace.as_deref();
        let namespace = namespace.unwrap_or(client.default_namespace()).to_owned();
        let selector = format!("kubernetes.io/service-name={}", self.service.name);
        let mut events = pin!(watcher::watcher(
            Api::<EndpointSlice>::namespaced(client, &namespace),
            (watcher::Config::default().labels(&selector)).timeout(client::WATCH_SECONDS),
        ));

        let mut slices = Slices::new(&namespace, &self.service);
        // Both are `None` until the list is whole.
        let (mut proven_at, mut due) = (None, None::<Instant>);
        loop {
            let event = tokio::select! {
                event = events.next() => event,
                () = sleep_until(due.unwrap_or_else(Instant::now).into()), if due.is_some() => {
                    due = proven_at.and_then(|proven_at| self.publish(&slices, proven_at));
                    continue;
                }
            };
            match event {
                // It comes only first, since any error ends this watcher.
                Some(Ok(Event::Init)) => {}
                Some(Ok(Event::InitApply(slice) | Event::Apply(slice))) => slices.insert(slice),
                Some(Ok(Event::Delete(slice))) => slices.remove(&slice),
                Some(Ok(Event::InitDone)) => {
                    let at = *proven_at.insert(Instant::now() + WATCH_PROVEN);
                    due = self.publish(&slices, at);
                    continue;
                }
                Some(Err(error)) => {
                    return connection.explain(&error, &namespace).map_or(Ok(()), Err);
                }
                None => return Ok(()),
            }
            if proven_at.is_some() {
                let soon = Instant::now() + DEBOUNCE;
                due = Some(due.map_or(soon, |due| due.min(soon)));
            }
        }
    }

    /// Returns when it must be called again, if no event comes first.
    fn publish(&mut self, slices: &Slices, proven_at: Instant) -> Option<Instant> {
        let now = Instant::now();
        let endpoints = match slices.endpoints() {
            Ok(endpoints) => endpoints,
            Err(error) => {
                self.fail(error);
                return None;
            }
        };
        self.sender.send(self.departures.delay(endpoints, now));
        if let Some(error) = slices.missing_service() {
            self.fail(error);
        } else if now >= proven_at && self.sender.set_error(None) {
            info!(source = %self.service, "Kubernetes discovery works again");
        }
        let proof = (now < proven_at).then_some(proven_at);
        proof.into_iter().chain(self.departures.next()).min()
    }

    fn fail(&self, error: String) {
        let kept = self.sender.keep_endpoints();
        if self.sender.set_error(Some(&error)) {
            warn!(source = %self.service, error, kept, "Kubernetes discovery failed");
        }
    }
}
