//! What an HTTP/2 connection still has to do, which decides when it is idle.

use std::cell::Cell;
use std::time::Duration;

#[derive(Default)]
pub struct Connection {
    streams: Cell<u32>,
    has_served: Cell<bool>,
    stream_ended: Cell<bool>,
    /// Pieces of responses that `h2` holds until the client's window opens. hyper is done with a
    /// stream once `h2` has its last piece, so these can outlast their streams.
    unsent: Cell<usize>,
    /// The longest that a client may take over any of them.
    unsent_timeout: Cell<Duration>,
}

impl Connection {
    pub fn stream_began(&self) {
        self.streams.update(|count| count + 1);
    }

    pub fn stream_ended(&self) {
        self.streams.update(|count| count - 1);
        self.has_served.set(true);
        self.stream_ended.set(true);
    }

    pub fn data_queued(&self, timeout: Duration) {
        let longest = self
            .unsent_timeout()
            .map_or(timeout, |other| other.max(timeout));
        self.unsent_timeout.set(longest);
        self.unsent.update(|count| count + 1);
    }

    pub fn data_sent(&self) {
        self.unsent.update(|count| count - 1);
    }

    pub fn has_streams(&self) -> bool {
        self.streams.get() > 0
    }

    pub fn has_served(&self) -> bool {
        self.has_served.get()
    }

    /// Whether a stream has ended since the last call.
    pub fn take_stream_ended(&self) -> bool {
        self.stream_ended.take()
    }

    /// `None` if `h2` has written all that it was given.
    pub fn unsent_timeout(&self) -> Option<Duration> {
        (self.unsent.get() > 0).then(|| self.unsent_timeout.get())
    }
}
