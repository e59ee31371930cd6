//! The sorted circle of points that every ring shares.

use super::{Member, index::Index, point::Point};

/// Points by rising position, ties by name.
pub(super) struct Points {
    points: Box<[Point]>,
    pub(super) index: Index,
}

impl Points {
    pub(super) fn new(unsorted: &[Point], members: &[Member]) -> Self {
        let (index, mut points) = Index::group(unsorted);
        let name = |point: &Point| members[point.member()].name();
        for group in index.groups() {
            points[group].sort_unstable_by(|a, b| {
                (a.position().cmp(&b.position())).then_with(|| name(a).cmp(name(b)))
            });
        }
        Self { points, index }
    }

    /// The points of the members that have some of the `weights`.
    pub(super) fn usable(&self, weights: &[u32]) -> impl Iterator<Item = Point> {
        let points = self.points.iter().copied();
        points.filter(|point| weights[point.member()] > 0)
    }

    /// The first point at or after `position`, wrapping.
    #[inline(always)]
    pub(super) fn next(&self, position: u64) -> Option<Point> {
        let point = self.points.get(self.rank(position));
        point.or(self.points.first()).copied()
    }

    /// The first usable member at or after `position`.
    #[inline]
    pub(super) fn first(&self, position: u64, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        self.clockwise(position)
            .map(Point::member)
            .find(|&member| usable(member))
    }

    /// One lap, from the first point at or after `position`. Reversed, it starts just before.
    #[inline]
    pub(super) fn clockwise(&self, position: u64) -> impl DoubleEndedIterator<Item = Point> {
        let (before, after) = self.points.split_at(self.rank(position));
        after.iter().chain(before).copied()
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&*self.points) + self.index.memory()
    }

    /// How many points lie below `position`.
    #[inline(always)]
    fn rank(&self, position: u64) -> usize {
        let start = self.index.around(position).start;
        let below = |point: &Point| point.position() < position;
        // Counting a fixed few has no branch to mispredict, and is nearly always enough.
        if let Some(few) = self.points[start..].first_chunk::<4>()
            && !below(&few[3])
        {
            return start + few[..3].iter().filter(|point| below(point)).count();
        }
        self.search(position)
    }

    #[cold]
    fn search(&self, position: u64) -> usize {
        let group = self.index.around(position);
        group.start + self.points[group].partition_point(|point| point.position() < position)
    }
}
