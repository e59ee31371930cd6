//! Rules out the probes that cannot win, without reading the points.
//!
//! Of sixteen probes the winner lies very near a point, and most others plainly do not. A bitmap
//! of the circle shows which is which in one read a probe, and it stays in cache at sizes where
//! the points and their index do not. About two probes are left to be looked up.

use super::points::{Point, scale};

/// How many probes are compared at once.
pub(super) const BATCH: usize = 16;
const CELLS_PER_POINT: usize = 32;

/// The circle in equal cells, a bit for each that holds a point. The first cells are repeated
/// after the last, so that a window never wraps.
pub(super) struct Sieve(Box<[u8]>);

type Window = u32;

impl Sieve {
    pub(super) fn new(points: &[Point]) -> Self {
        let bytes = (points.len() * CELLS_PER_POINT / 8).max(size_of::<Window>());
        let mut cells = vec![0; bytes + size_of::<Window>()];
        for point in points {
            let cell = scale(point.position(), bytes * 8);
            cells[cell / 8] |= 1 << (cell % 8);
        }
        cells.copy_within(..size_of::<Window>(), bytes);
        Self(cells.into())
    }

    /// A bit for each of the `count` positions `start + i × step`, at most [`BATCH`], that may be
    /// the nearest of them to a point.
    #[inline]
    pub(super) fn contenders(&self, start: u64, step: u64, count: usize) -> u32 {
        let cells = (self.0.len() - size_of::<Window>()) * 8;
        let mut windows = [0; BATCH];
        let mut position = start;
        for window in &mut windows[..count] {
            let cell = scale(position, cells);
            let bytes = self.0[cell / 8..cell / 8 + size_of::<Window>()].try_into();
            *window = Window::from_le_bytes(bytes.expect("the lengths match")) >> (cell % 8);
            position = position.wrapping_add(step);
        }

        // A point in a probe's own cell may lie behind it; one `n` cells on is less than `n + 1`
        // cells ahead. So a probe with no point up to cell `n + 1` has lost.
        let any = windows.iter().fold(0, |any, window| any | window);
        let reach = (any >> 1).trailing_zeros() + 2;
        if reach > Window::BITS - 8 {
            return (1 << count) - 1;
        }
        let near = (2 << reach) - 1;
        (windows.iter().enumerate()).fold(0, |set, (probe, window)| {
            set | u32::from(window & near != 0) << probe
        })
    }

    pub(super) fn memory(&self) -> usize {
        self.0.len()
    }
}
