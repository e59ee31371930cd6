//! Background work that ends with its owner, and whose panics stay its own.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Poll;

use tokio::task::JoinHandle;

/// A task on the control thread, cancelled on drop.
pub struct Task(JoinHandle<()>);

impl Task {
    pub fn spawn(work: impl Future<Output = ()> + 'static) -> Self {
        Self(tokio::task::spawn_local(work))
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Awaits `work`; `None` if it panicked.
///
/// It is boxed, so that thousands of tasks which mostly sleep stay small.
pub fn catch_panic<T>(work: impl Future<Output = T>) -> impl Future<Output = Option<T>> {
    let mut work = Box::pin(work);
    poll_fn(move |context| {
        catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(context)))
            .map_or(Poll::Ready(None), |poll| poll.map(Some))
    })
}

/// Runs slow or blocking `work` on another thread; `None` if it panicked.
pub async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_does_not_reach_the_caller() {
        let check = async |fails: bool| {
            tokio::task::yield_now().await;
            assert!(!fails, "on purpose");
        };
        assert_eq!(catch_panic(check(true)).await, None);
        assert_eq!(catch_panic(check(false)).await, Some(()));
        assert_eq!(run_blocking(|| panic!("on purpose")).await, None::<()>);
        assert_eq!(run_blocking(|| 1).await, Some(1));
    }
}
