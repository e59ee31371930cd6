//! Runs each stream as a task, and resets one that the client has stopped reading.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use super::connection::Connection;
use crate::upstream::Deadline;

/// Held by the stream's task and by both of its bodies. It counts as open until all have let go.
pub struct Stream {
    pub connection: Rc<Connection>,
    /// How long the client has to take what it was given. `None` while we wait for the upstream.
    send_timeout: Cell<Option<Duration>>,
    progressed: Cell<bool>,
}

/// hyper calls the service for a stream, and at once hands that stream's future to the executor.
#[derive(Clone, Default)]
pub struct Executor {
    newest: Rc<Cell<Option<Rc<Stream>>>>,
}

impl Stream {
    pub fn wait_for_client(&self, timeout: Duration) {
        self.send_timeout.set(Some(timeout));
        self.progressed();
    }

    pub fn wait_for_upstream(&self) {
        self.send_timeout.set(None);
    }

    /// Notes that bytes have moved, in either direction.
    pub fn progressed(&self) {
        self.progressed.set(true);
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.connection.stream_ended();
    }
}

impl Executor {
    /// The stream whose future `execute` will get next.
    pub fn open_stream(&self, connection: &Rc<Connection>) -> Rc<Stream> {
        connection.stream_began();
        let stream = Rc::new(Stream {
            connection: connection.clone(),
            send_timeout: Cell::new(None),
            progressed: Cell::new(false),
        });
        self.newest.set(Some(stream.clone()));
        stream
    }
}

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, future: F) {
        let (stream, mut future) = (self.newest.take(), Box::pin(future));
        let mut deadline = Deadline::default();
        tokio::task::spawn_local(poll_fn(move |cx| {
            let (Poll::Pending, Some(stream)) = (future.as_mut().poll(cx), &stream) else {
                return Poll::Ready(());
            };
            if stream.progressed.take() {
                deadline.restart();
            }
            match stream.send_timeout.get() {
                Some(timeout) => deadline.poll(cx, timeout),
                None => Poll::Pending,
            }
        }));
    }
}
