//! Keeps the answers for host names and `discover` entries fresh, in the background.

mod resolver;

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};
use tracing::warn;

use super::task::{Task, contained};
use crate::config;
use crate::telemetry::Throttle;
use resolver::Resolver;

/// The names being followed. Upstreams that share a name share its lookups.
pub struct Dns {
    shared: Rc<Shared>,
    names: RefCell<HashMap<Question, Weak<Name>>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Question {
    /// Where one upstream is.
    Host(String),
    /// Which upstreams there are, by A and AAAA records.
    Addresses(String),
    /// Which upstreams there are, by SRV records.
    Services(String),
}

/// Sorted and free of repeats, so that equal answers compare equal. Empty if the name has no
/// records, or none could ever be had.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Answer {
    /// IPv4 first.
    pub addresses: Vec<IpAddr>,
    /// Absolute host names, with their ports.
    pub services: Vec<(String, u16)>,
}

/// A name that is looked up again and again until it is dropped.
pub struct Name {
    answer: watch::Receiver<Option<Rc<Answer>>>,
    hurry: Rc<Notify>,
    _task: Task,
}

struct Shared {
    resolver: Resolver,
    changed: Rc<Notify>,
    complaints: Throttle,
}

const LEAST_TTL: Duration = Duration::from_secs(1);
/// Docker's DNS says ten minutes, though containers come and go.
const MEMBERSHIP_TTL: Duration = Duration::from_secs(5);
/// Can be longer, since an upstream that fails a probe has its name looked up at once.
const HOST_TTL: Duration = Duration::from_secs(30);

impl Dns {
    /// `changed` is notified of every new answer.
    pub fn new(config: &config::Dns, changed: Rc<Notify>) -> Self {
        let shared = Shared {
            resolver: Resolver::new(&config.servers),
            changed,
            complaints: Throttle::default(),
        };
        Self {
            shared: Rc::new(shared),
            names: RefCell::default(),
        }
    }

    /// Asks these servers from now on, beginning with every name already followed.
    pub fn configure(&self, config: &config::Dns) {
        if self.shared.resolver.use_servers(&config.servers) {
            let names = self.names.borrow();
            (names.values().filter_map(Weak::upgrade)).for_each(|name| name.hurry());
        }
    }

    pub fn follow(&self, question: Question) -> Rc<Name> {
        let mut names = self.names.borrow_mut();
        if let Some(name) = names.get(&question).and_then(Weak::upgrade) {
            return name;
        }
        let (sender, answer) = watch::channel(None);
        let hurry = Rc::new(Notify::new());
        let lookups = refresh(self.shared.clone(), question.clone(), sender, hurry.clone());
        let name = Rc::new(Name {
            answer,
            hurry,
            _task: Task::spawn(lookups),
        });
        names.insert(question, Rc::downgrade(&name));
        name
    }

    /// Frees what is left of the names that nobody follows.
    pub fn prune(&self) {
        (self.names.borrow_mut()).retain(|_, name| name.strong_count() > 0);
    }
}

impl Name {
    /// `None` until the first lookup ends. The same `Rc` until the answer differs.
    pub fn answer(&self) -> Option<Rc<Answer>> {
        self.answer.borrow().clone()
    }

    /// Its first `changed` is the first answer, even if that has come already.
    pub fn subscribe(&self) -> watch::Receiver<Option<Rc<Answer>>> {
        self.answer.clone()
    }

    /// Looks the name up again without waiting for its TTL.
    pub fn hurry(&self) {
        self.hurry.notify_one();
    }
}

async fn refresh(
    shared: Rc<Shared>,
    question: Question,
    sender: watch::Sender<Option<Rc<Answer>>>,
    hurry: Rc<Notify>,
) {
    let (name, longest) = match &question {
        Question::Host(name) => (name, HOST_TTL),
        Question::Addresses(name) | Question::Services(name) => (name, MEMBERSHIP_TTL),
    };
    let mut last_problem = None;
    loop {
        let last = sender.borrow().clone();
        let known = last.clone().unwrap_or_default();
        let found = contained(shared.resolver.resolve(&question, &known)).await;
        let found = found.unwrap_or_else(|| Err("internal error".into()));
        let (answer, ttl, problem) = match found {
            Ok(Some((answer, ttl))) => (answer, ttl, None),
            Ok(None) => (Answer::default(), LEAST_TTL, Some("no records".into())),
            Err(error) => (Answer::clone(&known), LEAST_TTL, Some(error)),
        };
        if problem != last_problem
            && let Some(error) = &problem
            && let Some(suppressed) = shared.complaints.allow(Instant::now())
        {
            let kept = answer.addresses.len() + answer.services.len();
            warn!(name, error, kept, suppressed, "DNS lookup failed");
        }
        last_problem = problem;
        if last.as_deref() != Some(&answer) {
            sender.send_replace(Some(Rc::new(answer)));
            shared.changed.notify_one();
        }
        tokio::time::sleep(LEAST_TTL).await;
        let rest = ttl.clamp(LEAST_TTL, longest) - LEAST_TTL;
        let _ = tokio::time::timeout(rest, hurry.notified()).await;
    }
}
