//! Leads the rest of a large upload past hyper, from the client's socket into a pipe.
//!
//! The client's connection calls `fill` in place of each read that hyper makes, and the
//! exchange empties the pipe. Both run in one task. Once the tap has flowed, hyper has lost its
//! place in the stream, and must not read from that connection again.

use std::cell::{Cell, RefCell};
use std::io;
use std::task::{Context, Poll, ready};

use tokio::net::TcpStream;

use super::Pipe;

#[derive(Debug)]
pub struct Tap {
    state: Cell<State>,
    pipe: RefCell<Pipe>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// hyper may still hold some of the body.
    Waiting,
    /// hyper has asked for more, so it has passed on all that it had.
    Starved,
    /// So many bytes are still to come from the client.
    Flowing(u64),
    /// The client left in the middle.
    Cut,
    /// The body ended within what hyper had.
    Unused,
}

impl Tap {
    pub fn new() -> Option<Self> {
        Some(Self {
            state: Cell::new(State::Waiting),
            pipe: Pipe::take()?.into(),
        })
    }

    /// Whether hyper is to be kept from reading.
    pub fn is_on(&self) -> bool {
        self.state.get() != State::Unused
    }

    /// Whether any of the body went past hyper.
    pub fn has_flowed(&self) -> bool {
        self.left().is_some() || self.is_cut()
    }

    /// How much the client has yet to send, once the tap flows.
    pub fn left(&self) -> Option<u64> {
        match self.state.get() {
            State::Flowing(left) => Some(left),
            _ => None,
        }
    }

    /// Does what a read by hyper stands for.
    pub fn fill(&self, cx: &mut Context<'_>, client: &TcpStream) {
        let pipe = &mut *self.pipe.borrow_mut();
        self.state.set(match self.state.get() {
            State::Waiting => {
                cx.waker().wake_by_ref();
                State::Starved
            }
            State::Flowing(left @ 1..) if pipe.is_empty() => match pipe.poll_fill(cx, client, left)
            {
                Poll::Ready(Ok(count @ 1..)) => State::Flowing(left - count as u64),
                Poll::Ready(_) => State::Cut,
                Poll::Pending => return,
            },
            _ => return,
        });
    }

    /// Call when hyper has no more frames to give, and `left` bytes of the body have not come.
    pub(super) fn open(&self, cx: &mut Context<'_>, left: u64) {
        if matches!(self.state.get(), State::Waiting | State::Starved) && left == 0 {
            self.state.set(State::Unused);
        } else if self.state.get() == State::Starved {
            self.state.set(State::Flowing(left));
        } else {
            return;
        }
        cx.waker().wake_by_ref();
    }

    pub(super) fn is_cut(&self) -> bool {
        self.state.get() == State::Cut
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pipe.borrow().is_empty()
    }

    pub(super) fn poll_drain(
        &self,
        cx: &mut Context<'_>,
        upstream: &TcpStream,
    ) -> Poll<io::Result<usize>> {
        let pipe = &mut *self.pipe.borrow_mut();
        let count = ready!(pipe.poll_drain(cx, upstream))?;
        if pipe.is_empty() {
            // Only hyper's next read can fill it again.
            cx.waker().wake_by_ref();
        }
        Poll::Ready(Ok(count))
    }
}
