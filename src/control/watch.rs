//! `watch = true`: reloads when the file's content has changed and then stayed the same.
//!
//! It reads the path again and again, where file events would have to follow every rename,
//! symbolic link and network mount on the way to it.

use std::cell::Cell;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use super::handle::Handle;
use super::task::run_blocking;

/// A digest of a file's content. `None` if there is no regular file to read.
pub type Fingerprint = Option<u64>;

const POLL: Duration = Duration::from_millis(250);
const STABLE_POLLS: u32 = 3;
/// More than any config may be.
const MAX_BYTES: u64 = 64 << 20;

pub fn fingerprint(path: &Path) -> Fingerprint {
    // Reading a pipe would use its content up.
    path.is_file().then_some(())?;
    let mut content = Vec::new();
    let mut file = File::open(path).ok()?.take(MAX_BYTES);
    file.read_to_end(&mut content).ok()?;
    Some(xxhash_rust::xxh64::xxh64(&content, 0))
}

/// `loaded` is the content that the latest load saw, whatever asked for it and however it ended.
pub async fn follow(path: PathBuf, loaded: Rc<Cell<Fingerprint>>, handle: Handle) {
    let mut debounce = Debounce::default();
    loop {
        tokio::time::sleep(POLL).await;
        let path = path.clone();
        let content = run_blocking(move || fingerprint(&path)).await.flatten();
        if debounce.is_stable(content) && content != loaded.get() {
            // The reload logs its own outcome.
            let _ = handle.reload().await;
        }
    }
}

#[derive(Default)]
struct Debounce {
    content: Fingerprint,
    count: u32,
}

impl Debounce {
    fn is_stable(&mut self, content: Fingerprint) -> bool {
        if content != self.content {
            *self = Self { content, count: 0 };
        }
        self.count = self.count.saturating_add(1);
        content.is_some() && self.count >= STABLE_POLLS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stable_at(polls: &[Fingerprint]) -> Option<usize> {
        let mut debounce = Debounce::default();
        polls.iter().position(|&poll| debounce.is_stable(poll))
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
