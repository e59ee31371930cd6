//! The channel from a source of discovery to those who follow it.

use std::rc::Rc;

use tokio::sync::{Notify, watch};

use super::endpoint::{Endpoint, Endpoints};
use crate::control::report::LastError;
use crate::control::task::Task;

/// Keeps its source running until it is dropped.
pub struct Subscription {
    endpoints: Updates,
    pub error: LastError,
    refresh: Rc<Notify>,
    _source: Task,
}

/// Holds `None` until the source has first answered or failed.
pub type Updates = watch::Receiver<Option<Endpoints>>;

/// The source's end.
#[derive(Clone)]
pub struct Sender {
    error: LastError,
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
        let error = LastError::default();
        let sender = Sender {
            error: error.clone(),
            endpoints: sender,
            refresh: refresh.clone(),
            changed,
        };
        Self {
            endpoints,
            error,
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

    /// Stands by the last answer, or gives an empty one as the first. Returns its length.
    #[cfg(feature = "kubernetes")]
    pub fn keep_endpoints(&self) -> usize {
        let kept = self.endpoints.borrow().as_ref().map(|last| last.len());
        if kept.is_none() {
            self.send(Vec::new());
        }
        kept.unwrap_or(0)
    }

    /// Says what is wrong with the source, if anything. Returns whether that is news.
    pub fn set_error(&self, error: Option<&str>) -> bool {
        self.error.set(error)
    }

    pub async fn refresh_requested(&self) {
        self.refresh.notified().await;
    }
}
