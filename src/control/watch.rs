//! `watch = true`: reloads when the config or a PEM file that it names has changed, and then stayed
//! the same.
//!
//! It reads the paths again and again, where file events would have to follow every rename,
//! symbolic link and network mount on the way to them.

use std::time::{Duration, Instant};

use super::handle::Handle;
use super::source::{Fingerprint, Loaded, fingerprint};
use super::task::run_blocking;

const POLL: Duration = Duration::from_millis(250);
const STABLE_POLLS: u32 = 3;
/// With thousands of certificates, it rests this many times as long as it reads.
const REST: u32 = 20;

pub async fn follow(loaded: Loaded, handle: Handle) {
    let (mut debounce, mut rest) = (Debounce::default(), POLL);
    loop {
        tokio::time::sleep(rest).await;
        let (then, began) = (loaded.files(), Instant::now());
        let paths: Vec<_> = then.iter().map(|(path, _)| path.clone()).collect();
        let now = run_blocking(move || paths.iter().map(|path| fingerprint(path)).collect());
        let now: Vec<_> = now.await.unwrap_or_default();
        rest = (began.elapsed() * REST).clamp(POLL, POLL * REST);
        let latest = loaded.files();
        let has_changed = !now.iter().eq(latest.iter().map(|(_, content)| content));
        if debounce.is_stable(now) && has_changed {
            // The reload logs its own outcome.
            let _ = handle.reload().await;
        }
    }
}

#[derive(Default)]
struct Debounce {
    /// The config's first.
    contents: Vec<Fingerprint>,
    count: u32,
}

impl Debounce {
    fn is_stable(&mut self, contents: Vec<Fingerprint>) -> bool {
        if contents != self.contents {
            *self = Self { contents, count: 0 };
        }
        self.count = self.count.saturating_add(1);
        matches!(self.contents[..], [Some(_), ..]) && self.count >= STABLE_POLLS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stable_at(polls: &[Fingerprint]) -> Option<usize> {
        let mut debounce = Debounce::default();
        polls
            .iter()
            .position(|&poll| debounce.is_stable(vec![poll]))
    }

    #[test]
    fn a_file_still_being_written_is_left_alone() {
        assert_eq!(stable_at(&[1, 2, 2, 3, 3, 3].map(Some)), Some(5));
    }

    #[test]
    fn a_missing_file_is_not_a_change() {
        assert_eq!(stable_at(&[None; 9]), None);
    }
}
