//! The requests' side of the link to the process that has replaced this one.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;

use super::digest::Digest;
use super::entries::Entries;
use super::shared::{Operation, Reply, Request};

const QUEUE: usize = 8192;
/// The new process is on this machine, so it is this late only if it hangs.
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Successor(mpsc::Sender<Request>);

impl Successor {
    pub fn new() -> (Self, mpsc::Receiver<Request>) {
        let (sender, requests) = mpsc::channel(QUEUE);
        (Self(sender), requests)
    }

    /// `None` if the link is broken or full.
    pub fn send(
        &self,
        entries: &Arc<Entries>,
        digest: Digest,
        operation: Operation,
    ) -> Option<Reply> {
        let (request, reply) = Request::new(entries, digest, operation, TIMEOUT);
        self.0.try_send(request).ok().map(|()| reply)
    }
}
