//! The channel from a source of discovery to those who follow it.

use std::rc::Rc;

use tokio::sync::{Notify, watch};

use super::endpoint::{Endpoint, Endpoints};
use crate::control::task::Task;

/// Keeps its source running until it is dropped.
pub struct Subscription {
    endpoints: Updates,
    refresh: Rc<Notify>,
    _source: Task,
}

/// Holds `None` until the source has first answered or failed.
pub type Updates = watch::Receiver<Option<Endpoints>>;

/// The source's end.
pub struct Sender {
    endpoints: watch::Sender<Option<Endpoints>>,
    refresh: Rc<Notify>,
    changed: Rc<Notify>,
}

impl Subscription {
    pub(super) fn start<F: Future<Output = ()> + 'static>(
        changed: Rc<Notify>,
        source: impl FnOnce(Sender) -> F,
    ) -> Self {
        let (sender, endpoints) = watch::channel(None);
        let refresh = Rc::new(Notify::new());
        let sender = Sender {
            endpoints: sender,
            refresh: refresh.clone(),
            changed,
        };
        Self {
            endpoints,
            refresh,
            _source: Task::spawn(source(sender)),
        }
    }

    /// `None` until the source has first answered or failed.
    pub fn endpoints(&self) -> Option<Endpoints> {
        self.endpoints.borrow().clone()
    }

    /// Its first `changed` is the first answer, even if that has come already.
    pub fn updates(&self) -> Updates {
        self.endpoints.clone()
    }

    /// Has the source ask again, without waiting for its answer to expire.
    pub fn refresh(&self) {
        self.refresh.notify_one();
    }
}

impl Sender {
    pub fn send(&self, endpoints: Vec<Endpoint>) {
        if self.endpoints.borrow().as_deref() != Some(&endpoints) {
            self.endpoints.send_replace(Some(endpoints.into()));
            self.changed.notify_one();
        }
    }

    pub async fn refresh_requested(&self) {
        self.refresh.notified().await;
    }
}
