//! One worker's HTTP/2 connections to one upstream.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use tokio::sync::Notify;

use super::connection::{Connection, MAX_STREAMS, Permit};
use crate::upstream::failure::Cause;
use crate::upstream::settings::Settings;
use crate::upstream::target::Target;

/// How many of other requests' dials a request waits for before it makes its own.
const MAX_WAITS: usize = 2;

#[derive(Default)]
pub struct Pool {
    open: RefCell<Vec<Rc<Connection>>>,
    /// The latest dial, while it is under way.
    dialling: RefCell<Option<Rc<Dial>>>,
    /// The stream limit of the connection that was opened last.
    max_streams: Cell<Option<usize>>,
}

/// A connection that one request is opening, and that others wait for. Without this, a burst would
/// open a connection for each request.
#[derive(Default)]
struct Dial {
    waiters: Cell<usize>,
    failure: OnceCell<Cause>,
    ended: Notify,
}

/// Ends a dial however its request ends.
struct Dialling<'a> {
    pool: &'a Pool,
    dial: Rc<Dial>,
}

impl Pool {
    /// A permit for a request with a body of `length`, on a connection that is open.
    pub fn checkout(&self, length: Option<u64>) -> Option<Permit> {
        let open = self.open.borrow();
        let connection = open.iter().find(|connection| connection.has_room(length))?;
        Some(Permit::new(connection.clone(), length, true))
    }

    /// The same, on a connection that may have to be opened. Each dial has the whole of
    /// `connect_timeout`, so waiting for another's is never taken for the upstream's failure.
    pub async fn connect(
        &self,
        target: &Target,
        length: Option<u64>,
        settings: &Settings,
    ) -> Result<Permit, Cause> {
        for waits in 0.. {
            // An upstream that restarts sends GOAWAY on all connections at once. A request that
            // has met one of them must not spend its second chance on the next.
            self.open
                .borrow()
                .iter()
                .for_each(|c| c.retire_if_closing());
            if let Some(permit) = self.checkout(length) {
                return Ok(permit);
            }
            let Some(dial) = self.join_dial().filter(|_| waits < MAX_WAITS) else {
                break;
            };
            dial.ended.notified().await;
            if let Some(cause) = dial.failure.get() {
                return Err(cause.duplicate());
            }
        }
        let dialling = Dialling::start(self);
        let opened =
            tokio::time::timeout(settings.connect_timeout, Connection::open(target, settings));
        match opened.await.unwrap_or(Err(Cause::ConnectTimeout)) {
            Ok(connection) => {
                self.max_streams.set(Some(connection.max_streams()));
                self.open.borrow_mut().push(connection.clone());
                Ok(Permit::new(connection, length, false))
            }
            Err(cause) => Err(dialling.dial.failure.get_or_init(|| cause).duplicate()),
        }
    }

    pub fn clear(&self) {
        self.open.borrow_mut().clear();
    }

    /// `h2` closes a connection once it is forgotten here and its streams have ended.
    pub fn sweep(&self, now: Instant) {
        (self.open.borrow_mut()).retain(|connection| connection.is_wanted(now));
    }

    /// The dial under way, if its connection is likely to have a stream left.
    fn join_dial(&self) -> Option<Rc<Dial>> {
        let dial = self.dialling.borrow().clone()?;
        dial.waiters.update(|count| count + 1);
        (dial.waiters.get() < self.max_streams.get().unwrap_or(MAX_STREAMS)).then_some(dial)
    }
}

impl<'a> Dialling<'a> {
    fn start(pool: &'a Pool) -> Self {
        let dial = Rc::new(Dial::default());
        pool.dialling.replace(Some(dial.clone()));
        Self { pool, dial }
    }
}

impl Drop for Dialling<'_> {
    fn drop(&mut self) {
        let mut latest = self.pool.dialling.borrow_mut();
        latest.take_if(|dial| Rc::ptr_eq(dial, &self.dial));
        self.dial.ended.notify_waiters();
    }
}
