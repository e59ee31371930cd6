//! A timeout that is cheap to restart.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

/// Restarting is a store. The timer underneath stays where it was, and is only moved when it
/// fires early, so a busy connection touches the timer wheel once for each timeout's length.
#[derive(Debug, Default)]
pub struct Deadline {
    at: Option<Instant>,
    sleep: Option<Pin<Box<Sleep>>>,
}

impl Deadline {
    /// Makes the next poll start the wait afresh.
    pub fn restart(&mut self) {
        self.at = None;
    }

    /// Ready once `timeout` has passed since the first poll after the last restart.
    pub fn poll(&mut self, cx: &mut Context<'_>, timeout: Duration) -> Poll<()> {
        let at = *self.at.get_or_insert_with(|| Instant::now() + timeout);
        let sleep = self
            .sleep
            .get_or_insert_with(|| Box::pin(tokio::time::sleep_until(at)));
        if sleep.deadline() > at {
            sleep.as_mut().reset(at);
        }
        loop {
            ready!(sleep.as_mut().poll(cx));
            if sleep.deadline() >= at {
                return Poll::Ready(());
            }
            sleep.as_mut().reset(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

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
