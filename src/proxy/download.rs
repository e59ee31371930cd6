//! The rest of a large reply, piped from the upstream's socket to the client's without hyper.

use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::net::TcpStream;

use super::lease::Lease;
use super::problem::Problem;
use super::visit::Visit;
use crate::upstream::{Deadline, Exchange, Pipe};

pub struct Download {
    pub(super) exchange: Exchange,
    pub(super) lease: Lease,
    pub(super) visit: Visit,
    pub(super) pipe: Pipe,
    pub(super) patience: Duration,
    pub(super) deadline: Deadline,
}

impl Download {
    /// Ready with whether the whole reply was written.
    pub fn poll(&mut self, cx: &mut Context<'_>, client: &TcpStream) -> Poll<bool> {
        loop {
            while !self.pipe.is_empty() {
                let Poll::Ready(written) = self.pipe.poll_drain(cx, client) else {
                    return self.deadline.poll(cx, self.patience).map(|()| false);
                };
                let Ok(count) = written else {
                    return Poll::Ready(false);
                };
                self.deadline.restart();
                self.visit.note(|record| record.bytes_out += count as u64);
            }
            if self.exchange.is_finished() {
                return Poll::Ready(true);
            }
            if let Err(cause) = ready!(self.exchange.poll_pipe(cx, &mut self.pipe)) {
                self.visit
                    .note(|record| record.error = Some(Problem::of(&cause).message()));
                return Poll::Ready(false);
            }
        }
    }

    pub fn finish(self) {
        self.lease
            .backend
            .link
            .recycle(self.exchange, Instant::now());
    }
}
