//! Wakes a worker's connections when shutdown begins.
//!
//! A `Notify` or a `watch` would do, at the price of a lock each time that a connection waits.

use std::cell::RefCell;
use std::task::Waker;

use slab::Slab;

#[derive(Default)]
pub struct Wakers(RefCell<Slab<Waker>>);

/// Keeps one task on the list.
pub struct Registration<'a> {
    wakers: &'a Wakers,
    key: usize,
}

impl Wakers {
    pub async fn register(&self) -> Registration<'_> {
        let waker = std::future::poll_fn(|cx| cx.waker().clone().into()).await;
        Registration {
            wakers: self,
            key: self.0.borrow_mut().insert(waker),
        }
    }

    pub fn wake_all(&self) {
        self.0
            .borrow()
            .iter()
            .for_each(|(_, waker)| waker.wake_by_ref());
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.wakers.0.borrow_mut().remove(self.key);
    }
}
