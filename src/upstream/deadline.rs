//! A timeout that is cheap to restart.

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

thread_local! {
    /// When the task that is being polled will be woken in any case.
    static ALARM: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Restarting is a store. The timer underneath stays where it was, and is only moved when it
/// fires early, so a busy connection touches the timer wheel once for each timeout's length.
#[derive(Debug, Default)]
pub struct Deadline {
    at: Option<Instant>,
    sleep: Option<Pin<Box<Sleep>>>,
    /// When `sleep` fires, once it has been polled.
    alarm: Option<Instant>,
}

/// While this lives, deadlines rely on another's timer.
pub struct SharedTimer(());

impl Deadline {
    /// Makes the next poll start the wait afresh.
    pub fn restart(&mut self) {
        self.at = None;
    }

    /// Moves a wait that is under way to end `timeout` from now. Unlike `restart`, it needs no poll
    /// to take effect, so a task other than the one that waits may call it.
    pub fn extend(&mut self, timeout: Duration) {
        self.at = self.at.map(|_| Instant::now() + timeout);
    }

    /// Lets deadlines that end after this one's timer fires leave their own timers alone until then,
    /// since most waits are over sooner. Hold the guard for one poll of the task that owns `self`.
    pub fn share_timer(&self) -> SharedTimer {
        ALARM.set(self.alarm);
        SharedTimer(())
    }

    /// Ready once `timeout` has passed since the first poll after the last restart.
    pub fn poll(&mut self, cx: &mut Context<'_>, timeout: Duration) -> Poll<()> {
        let at = match self.at {
            Some(at) => at,
            None => {
                let now = Instant::now();
                let at = *self.at.insert(now + timeout);
                if ALARM.get().is_some_and(|alarm| now < alarm && alarm <= at) {
                    return Poll::Pending;
                }
                at
            }
        };
        let sleep = self
            .sleep
            .get_or_insert_with(|| Box::pin(tokio::time::sleep_until(at)));
        if sleep.deadline() > at {
            sleep.as_mut().reset(at);
        }
        loop {
            self.alarm = Some(sleep.deadline());
            ready!(sleep.as_mut().poll(cx));
            if sleep.deadline() >= at {
                return Poll::Ready(());
            }
            sleep.as_mut().reset(at);
        }
    }
}

impl Drop for SharedTimer {
    fn drop(&mut self) {
        ALARM.set(None);
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_deadline_on_a_shared_timer_keeps_its_own_time() {
        for (outer_seconds, inner_seconds) in [(1, 10), (10, 1), (5, 5)] {
            let (mut outer, mut inner) = (Deadline::default(), Deadline::default());
            let start = Instant::now();
            poll_fn(|cx| {
                let _ = outer.poll(cx, Duration::from_secs(outer_seconds));
                let _timer = outer.share_timer();
                inner.poll(cx, Duration::from_secs(inner_seconds))
            })
            .await;
            assert_eq!(start.elapsed(), Duration::from_secs(inner_seconds));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_restart_moves_the_deadline_either_way() {
        let seconds = Duration::from_secs;
        for (first, second) in [(10, 10), (60, 1)] {
            let mut deadline = Deadline::default();
            let wait = poll_fn(|cx| deadline.poll(cx, seconds(first)));
            assert!(tokio::time::timeout(seconds(5), wait).await.is_err());
            deadline.restart();
            let start = Instant::now();
            poll_fn(|cx| deadline.poll(cx, seconds(second))).await;
            assert_eq!(start.elapsed(), seconds(second));
        }
    }
}
