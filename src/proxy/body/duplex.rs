//! An exchange whose response began before its upload ended, so that each direction has a task.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use super::relay::Relay;
use crate::upstream::{Cause, Exchange, Upload};

/// The response's half. Dropping it before the response has ended ends the upload too.
pub struct ResponseHalf {
    shared: Rc<RefCell<Shared>>,
    /// Whether the upload goes on once the response has ended.
    outlives_response: bool,
}

struct Shared {
    /// `None` once either half has given up.
    relay: Option<Relay>,
    /// Why the upload gave up.
    failure: Option<Cause>,
    /// Each half's task, for the other to wake.
    response_task: Option<Waker>,
    upload_task: Option<Waker>,
}

/// Divides `relay` into the response's half, and a future that sends the rest of `upload`.
pub fn split(
    relay: Relay,
    mut upload: Upload,
    outlives_response: bool,
) -> (ResponseHalf, impl Future<Output = ()>) {
    let shared = Rc::new(RefCell::new(Shared {
        relay: Some(relay),
        failure: None,
        response_task: None,
        upload_task: None,
    }));
    let half = ResponseHalf {
        shared: shared.clone(),
        outlives_response,
    };
    let send = poll_fn(move |cx| shared.borrow_mut().poll_upload(cx, &mut upload));
    (half, send)
}

impl ResponseHalf {
    /// Runs `poll` on the exchange, unless the upload has failed.
    pub fn poll_with<T>(
        &self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Relay, &mut Context<'_>) -> Poll<Result<T, Cause>>,
    ) -> Poll<Result<T, Cause>> {
        let shared = &mut *self.shared.borrow_mut();
        let Some(relay) = &mut shared.relay else {
            return Poll::Ready(Err(shared.failure.take().unwrap_or(Cause::ClientBody)));
        };
        let polled = poll(relay, cx);
        if polled.is_pending() {
            shared.response_task = Some(cx.waker().clone());
        }
        polled
    }

    /// Asks something of the exchange. False if the upload has failed.
    pub fn is(&self, test: impl FnOnce(&Exchange) -> bool) -> bool {
        (self.shared.borrow().relay.as_ref()).is_some_and(|relay| test(&relay.exchange))
    }
}

impl Drop for ResponseHalf {
    fn drop(&mut self) {
        let shared = &mut *self.shared.borrow_mut();
        if let Some(relay) = shared.relay.take_if(|relay| relay.is_over()) {
            relay.release();
        }
        (shared.relay).take_if(|relay| !self.outlives_response || !relay.exchange.is_finished());
        if let Some(task) = shared.upload_task.take() {
            task.wake();
        }
    }
}

impl Shared {
    fn poll_upload(&mut self, cx: &mut Context<'_>, upload: &mut Upload) -> Poll<()> {
        let Some(relay) = &mut self.relay else {
            return Poll::Ready(());
        };
        match relay.poll_send(cx, upload) {
            Poll::Pending => {
                self.upload_task = Some(cx.waker().clone());
                return Poll::Pending;
            }
            // A response that is still being read releases the connection when it ends.
            Poll::Ready(Ok(())) => {
                if let Some(relay) = self.relay.take_if(|relay| relay.is_over()) {
                    relay.release();
                }
            }
            Poll::Ready(Err(cause)) => {
                (self.relay, self.failure) = (None, Some(cause));
                if let Some(task) = self.response_task.take() {
                    task.wake();
                }
            }
        }
        Poll::Ready(())
    }
}
