//! Counts a connection's requests, so that it knows when it is idle.

use std::cell::Cell;
use std::rc::Rc;

use tokio::sync::Notify;

#[derive(Default)]
pub struct Streams {
    open: Cell<usize>,
    pub ended: Cell<u64>,
    /// Those that ended without a whole response.
    pub aborted: Cell<u64>,
    /// Notified when one ends.
    pub changed: Notify,
}

/// A stream counts as open until its task and its request's body have both dropped theirs.
pub struct OpenStream(Rc<Streams>);

impl Streams {
    pub fn open(self: &Rc<Self>) -> Rc<OpenStream> {
        self.open.update(|count| count + 1);
        Rc::new(OpenStream(self.clone()))
    }

    pub fn is_idle(&self) -> bool {
        self.open.get() == 0
    }
}

impl OpenStream {
    pub fn aborted(&self) {
        self.0.aborted.update(|count| count + 1);
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.0.open.update(|count| count - 1);
        self.0.ended.update(|count| count + 1);
        self.0.changed.notify_one();
    }
}
