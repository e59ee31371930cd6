//! Reads a request's body before it has an upstream, within a bound on all such memory.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;

use super::error::{self, Error};
use super::request::Request;
use crate::upstream::{MemoryLimit, Reservation};

/// A request may hold this much whatever the others do, as it may a head.
const FREE: usize = 16 << 10;

/// What it has read stays in the request's upload, and stays counted until it is sent.
pub struct ReadAhead<'a> {
    request: &'a Request,
    memory: Option<Reservation>,
    timeout: Duration,
}

impl<'a> ReadAhead<'a> {
    /// `timeout` is for each chunk.
    pub fn new(request: &'a Request, limit: &'static MemoryLimit, timeout: Duration) -> Self {
        Self {
            request,
            memory: Some(Reservation::new(limit)),
            timeout,
        }
    }

    pub fn received(&self) -> usize {
        self.request.upload.borrow().received() as usize
    }

    /// Whether the limit has room for all that has been read.
    pub fn has_room(&mut self) -> bool {
        let size = self.received().saturating_sub(FREE);
        self.memory
            .as_mut()
            .is_some_and(|memory| memory.grow_to(size))
    }

    /// `None` at the end of the body.
    pub async fn next(&self) -> Result<Option<Bytes>, &'static Error> {
        let read = poll_fn(|cx| self.request.upload.borrow_mut().poll_read_ahead(cx));
        match tokio::time::timeout(self.timeout, read).await {
            Ok(data) => data.map_err(|cause| Error::of(&cause)),
            Err(_) => Err(error::CLIENT_STALLED),
        }
    }
}

impl Drop for ReadAhead<'_> {
    fn drop(&mut self) {
        if let Some(memory) = self.memory.take() {
            self.request.upload.borrow_mut().hold(memory);
        }
    }
}
