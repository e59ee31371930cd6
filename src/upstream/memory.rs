//! A bound on what all requests together may hold for one purpose.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct MemoryLimit {
    used: AtomicUsize,
    max: usize,
}

/// Bytes counted against a limit until this is dropped.
pub struct Reservation {
    limit: &'static MemoryLimit,
    bytes: usize,
}

impl MemoryLimit {
    pub const fn new(max: usize) -> Self {
        Self {
            used: AtomicUsize::new(0),
            max,
        }
    }
}

impl Reservation {
    pub fn new(limit: &'static MemoryLimit) -> Self {
        Self { limit, bytes: 0 }
    }

    /// Raises the reservation to `bytes`, unless that would pass the limit.
    pub fn grow_to(&mut self, bytes: usize) -> bool {
        let more = bytes.saturating_sub(self.bytes);
        let within = |used: usize| used.checked_add(more).filter(|&sum| sum <= self.limit.max);
        let fits = more == 0
            || self
                .limit
                .used
                .fetch_update(Relaxed, Relaxed, within)
                .is_ok();
        if fits {
            self.bytes += more;
        }
        fits
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.limit.used.fetch_sub(self.bytes, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_one_gives_back_another_can_take() {
        static LIMIT: MemoryLimit = MemoryLimit::new(10);
        let (mut first, mut second) = (Reservation::new(&LIMIT), Reservation::new(&LIMIT));
        assert!(first.grow_to(4) && first.grow_to(7) && first.grow_to(2));
        assert!(!second.grow_to(4) && second.grow_to(3));
        drop(first);
        assert!(second.grow_to(10));
    }
}
