//! Each name's certificate and schedule. Every edit is published to handshakes and to `/status`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::Notify;

use super::certificate::Certificate;
use super::challenge::Method;
use super::failure::Failure;
use super::schedule::Schedule;
use crate::certificates::status::{self, Inventory, Origin, Renewals};
use crate::config::{Challenge, Issued};

pub struct Board {
    state: RefCell<State>,
    inventory: Inventory,
    /// Told of each reload.
    pub reloaded: Notify,
}

/// What one config asks for.
pub struct Wanted {
    /// Each with its stored certificate.
    pub names: Vec<(String, Option<Certificate>)>,
    pub issued: Issued,
    pub has_plain_listener: bool,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<String, Entry>,
    challenge: Option<Challenge>,
    issued: Issued,
    has_plain_listener: bool,
}

#[derive(Clone, Default)]
pub struct Entry {
    pub certificate: Option<Certificate>,
    /// The certificate serves, but storing it has failed so far.
    pub is_unsaved: bool,
    /// The one to try next.
    pub method: Method,
    schedule: Schedule,
    error: Option<String>,
}

impl Board {
    pub fn new(inventory: Inventory) -> Self {
        Self {
            state: RefCell::default(),
            inventory,
            reloaded: Notify::new(),
        }
    }

    /// Takes up a config. Its operator may have mended what was wrong, so back-offs are cut short.
    pub fn want(&self, wanted: Wanted) {
        self.edit(|state| {
            let mut old = std::mem::take(&mut state.entries);
            for (name, stored) in wanted.names {
                let mut entry = old.remove(&name).unwrap_or_default();
                entry.schedule.hurry();
                if let Some(stored) = stored.filter(|stored| entry.is_outdone_by(stored)) {
                    entry.hold(stored);
                    entry.settle();
                }
                state.entries.insert(name, entry);
            }
            state.issued = wanted.issued;
            state.has_plain_listener = wanted.has_plain_listener;
        });
        self.reloaded.notify_one();
    }

    /// The name that is due first, and when.
    pub fn next(&self) -> Option<(String, Entry, SystemTime)> {
        let state = self.state.borrow();
        let (name, entry) = state.entries.iter().min_by_key(|(_, entry)| entry.due())?;
        let mut entry = entry.clone();
        if !state.has_plain_listener {
            entry.method = Method::TlsAlpn;
        }
        let due = entry.due();
        Some((name.clone(), entry, due))
    }

    pub fn offer(&self, challenge: Option<Challenge>) {
        self.edit(|state| state.challenge = challenge);
    }

    /// Serves `certificate` from now on. The attempt's outcome follows.
    pub fn serve(&self, name: &str, certificate: Certificate) {
        self.edit(|state| {
            if let Some(entry) = state.entries.get_mut(name) {
                entry.hold(certificate);
            }
        });
    }

    pub fn saved(&self, name: &str) {
        if let Some(entry) = self.state.borrow_mut().entries.get_mut(name) {
            entry.is_unsaved = false;
        }
    }

    pub fn succeeded(&self, name: &str) {
        self.count(1, 0);
        self.edit(|state| state.entries.get_mut(name).map(Entry::settle));
    }

    /// Returns when the name is tried again, unless a reload has removed it.
    pub fn failed(&self, name: &str, failure: &Failure) -> Option<SystemTime> {
        self.count(0, 1);
        self.edit(|state| {
            if let Some(until) = failure.retry_after.filter(|_| failure.is_general) {
                let entries = state.entries.values_mut();
                entries.for_each(|entry| entry.schedule.hold_until(until));
            }
            let entry = state.entries.get_mut(name)?;
            let validity = entry.certificate.as_ref().map(|held| held.validity);
            (entry.schedule).failed(SystemTime::now(), validity, fastrand::f64());
            if let Some(until) = failure.retry_after {
                entry.schedule.hold_until(until);
            }
            if let Some(method) = failure.failed_method {
                entry.method = method.other();
            }
            entry.error = Some(failure.message.clone());
            Some(entry.due())
        })
    }

    fn count(&self, obtained: u64, failed: u64) {
        let old = self.inventory.0.load();
        self.inventory.0.store(Arc::new(Renewals {
            certificates: old.certificates.clone(),
            obtained: old.obtained + obtained,
            failed: old.failed + failed,
        }));
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.borrow_mut();
        let outcome = edit(state);
        let held = state.entries.iter().filter_map(|(name, entry)| {
            Some((name.clone(), entry.certificate.as_ref()?.identity.clone()))
        });
        state.issued.store(held.collect(), state.challenge.clone());
        let listed = state.entries.iter().map(|(name, entry)| entry.status(name));
        list(&self.inventory, listed.collect());
        outcome
    }
}

/// For a config that no longer uses ACME.
pub fn withdraw(inventory: &Inventory) {
    list(inventory, Vec::new());
}

fn list(inventory: &Inventory, certificates: Vec<status::Certificate>) {
    let (obtained, failed) = inventory.attempts();
    inventory.0.store(Arc::new(Renewals {
        certificates,
        obtained,
        failed,
    }));
}

impl Entry {
    pub fn is_outdone_by(&self, other: &Certificate) -> bool {
        (self.certificate.as_ref()).is_none_or(|held| held.validity.end < other.validity.end)
    }

    fn hold(&mut self, certificate: Certificate) {
        (self.certificate, self.is_unsaved) = (Some(certificate), true);
    }

    /// Its certificate is stored, and nothing is wrong.
    fn settle(&mut self) {
        (self.is_unsaved, self.error) = (false, None);
        self.schedule.succeeded();
    }

    fn due(&self) -> SystemTime {
        let stored = self.certificate.as_ref().filter(|_| !self.is_unsaved);
        self.schedule.due(stored.map(|stored| stored.validity))
    }

    fn status(&self, name: &str) -> status::Certificate {
        status::Certificate {
            name: name.to_owned(),
            origin: Origin::Acme,
            hosts: vec![name.to_owned()],
            validity: self.certificate.as_ref().map(|held| held.validity),
            error: self.error.clone(),
            next_attempt: Some(self.due().max(SystemTime::now())),
        }
    }
}
