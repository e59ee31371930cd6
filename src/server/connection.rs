//! Gives each accepted connection a task, and counts it until that ends.

use std::rc::Rc;
use std::sync::Arc;

use super::limit::Slot;
use super::socket::Socket;
use super::wakers::Wakers;
use super::workers::{Accepted, Workers};
use super::{http1, preamble};
use crate::proxy::{Client, Worker};

/// The connections of one worker.
pub struct Connections {
    pub worker: Rc<Worker>,
    pub workers: Arc<Workers>,
    /// Their tasks, to wake when shutdown begins.
    pub tasks: Wakers,
}

/// Counts a connection until it is dropped, even by a panic.
pub struct Counted {
    connections: Rc<Connections>,
    slot: Slot,
}

impl Connections {
    pub fn spawn(self: &Rc<Self>, accepted: Accepted) {
        let counted = Counted::new(self.clone(), accepted.slot);
        // A task is as large as its largest state for life, so what is needed only now is boxed.
        let opening = Box::pin(open(self.worker.clone(), accepted));
        tokio::task::spawn_local(async move {
            let _registration = counted.connections.tasks.register().await;
            let Some(connection) = opening.await else {
                return;
            };
            http1::serve(connection).await;
        });
    }
}

/// Every connection starts as HTTP/1, which turns to HTTP/2 if the client does.
async fn open(worker: Rc<Worker>, accepted: Accepted) -> Option<Rc<http1::Connection>> {
    let mut socket = Socket::plain(accepted.stream);
    let mut client = Client::new(
        worker,
        accepted.peer,
        accepted.local_port,
        accepted.listener,
    );
    client.is_over_limit = accepted.slot.is_over_limit;
    if client.listener.proxy_protocol || client.is_tls() {
        socket = Box::pin(preamble::read(socket, &mut client)).await?;
    }
    Some(Rc::new(http1::Connection::new(socket, Rc::new(client))))
}

impl Counted {
    pub fn new(connections: Rc<Connections>, slot: Slot) -> Self {
        let counters = connections.worker.counters();
        counters.accepted.increment();
        counters.open.increment();
        Self { connections, slot }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.connections.worker.counters().open.decrement();
        self.connections.workers.connections.release(self.slot);
    }
}
