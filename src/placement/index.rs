//! Finds a position's place among the points without a binary search, and rules out the probes
//! that cannot win without reading the points at all.
//!
//! The circle is cut into as many equal buckets as there are points, and each bucket into 32
//! cells. Of sixteen probes the winner lies within a few cells of a point and most others plainly
//! do not, so about two are left to look up. On a large ring the cost is cache misses, and this
//! makes them two rounds whose reads overlap: every probe's bucket, then the contenders' points.

use std::ops::Range;

use super::point::Point;

/// How many probes are compared at once.
pub(super) const BATCH: usize = 16;
const CELLS: usize = u32::BITS as usize;

/// The buckets, and one more that ends the last one's points and repeats the first one's cells.
pub(super) struct Index(Box<[Bucket]>);

#[derive(Clone, Copy, Default)]
struct Bucket {
    /// How many points lie in the buckets before.
    start: u32,
    /// A bit for each cell that holds a point.
    cells: u32,
}

impl Index {
    /// A counting sort: the index, and the points grouped by bucket.
    pub(super) fn group(points: &[Point]) -> (Self, Box<[Point]>) {
        let count = points.len().max(1);
        let mut buckets = vec![Bucket::default(); count + 1].into_boxed_slice();
        for point in points {
            let cell = scale(point.position(), count * CELLS);
            buckets[cell / CELLS].start += 1;
            buckets[cell / CELLS].cells |= 1 << (cell % CELLS);
        }
        buckets[count].cells = buckets[0].cells;
        let mut end = 0;
        for bucket in &mut buckets {
            end += bucket.start;
            bucket.start = end;
        }
        let mut grouped = vec![Point::default(); points.len()].into_boxed_slice();
        for &point in points {
            let start = &mut buckets[scale(point.position(), count)].start;
            *start -= 1;
            grouped[*start as usize] = point;
        }
        (Self(buckets), grouped)
    }

    /// Where each bucket's points are.
    pub(super) fn groups(&self) -> impl Iterator<Item = Range<usize>> {
        (self.0.windows(2)).map(|pair| pair[0].start as usize..pair[1].start as usize)
    }

    /// Where the points in the bucket of `position` are.
    #[inline]
    pub(super) fn around(&self, position: u64) -> Range<usize> {
        let bucket = scale(position, self.0.len() - 1);
        self.0[bucket].start as usize..self.0[bucket + 1].start as usize
    }

    /// A bit for each of the `count` positions `start + i × step`, at most [`BATCH`], that may be
    /// the nearest of them to a point.
    #[inline(always)]
    pub(super) fn contenders(&self, start: u64, step: u64, count: usize) -> u32 {
        let cells = (self.0.len() - 1) * CELLS;
        let mut windows = [0; BATCH];
        let mut position = start;
        for window in &mut windows[..count] {
            let cell = scale(position, cells);
            let next = u64::from(self.0[cell / CELLS + 1].cells);
            let own = u64::from(self.0[cell / CELLS].cells);
            *window = ((next << CELLS | own) >> (cell % CELLS)) as u32;
            position = position.wrapping_add(step);
        }

        // A point in a probe's own cell may lie behind it, but one `n` cells on is surely less
        // than `n + 1` cells ahead. So any probe with no point up to its cell `n + 1` has lost.
        let any = windows.iter().fold(0, |any, window| any | window);
        let nearest = (any >> 1).trailing_zeros() + 1;
        let Some(beyond) = 4u32.checked_shl(nearest).filter(|&bit| bit > 0) else {
            return (1 << count) - 1;
        };
        (windows.iter().enumerate()).fold(0, |set, (probe, window)| {
            set | u32::from(window & (beyond - 1) != 0) << probe
        })
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&*self.0)
    }
}

/// Which of `parts` equal parts of the circle holds `position`.
#[inline]
fn scale(position: u64, parts: usize) -> usize {
    ((u128::from(position) * parts as u128) >> 64) as usize
}
