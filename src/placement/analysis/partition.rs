//! Placements that give a key a single position, as the ranges of positions that members own.

use std::{fmt, iter};

use crate::placement::{
    Placement, maglev, nginx_rehash::NginxHash, point::Point, points::Points, slots::SLOTS,
    table::Table, weights::gcd,
};

/// Bounds the work of comparing two remainders' tables of different lengths.
const MAX_RUNS: u64 = 1 << 17;

/// What a key's position is. Two placements can be compared range by range if they agree on it.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Space {
    Murmur,
    Crc,
    Haproxy,
    Xxh,
    Maglev,
    Md5,
    Slot,
    Token,
    Nginx(NginxHash),
    /// A hash modulo this divisor.
    Remainder(Dividend, u64),
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Dividend {
    Murmur,
    Haproxy,
}

/// Positions `first..=last` go from a member of one placement to a member of another.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Range {
    /// Wide enough for signed tokens and unsigned hashes alike.
    pub(crate) first: i128,
    pub(crate) last: i128,
    pub(crate) from: usize,
    pub(crate) to: usize,
}

/// The ranges whose owner's name differs, in rising order, if keys keep one and the same position.
pub(crate) fn moved_ranges(
    before: &Placement,
    usable_before: &[bool],
    after: &Placement,
    usable_after: &[bool],
) -> Option<(Space, Vec<Range>)> {
    let old = Partition::of(before, &before.usable_weights(usable_before))?;
    let new = Partition::of(after, &after.usable_weights(usable_after))?;
    let (old, new) = align(old, new)?;
    let origin = match old.space {
        Space::Token => i64::MIN.into(),
        _ => 0,
    };

    let mut ranges: Vec<Range> = Vec::new();
    let (mut i, mut j, mut first) = (0, 0, origin);
    while let (Some(a), Some(b)) = (old.runs.get(i), new.runs.get(j)) {
        let (from, to) = (a.member(), b.member());
        let last = origin + i128::from(a.position().min(b.position()));
        if before.members()[from].name() != after.members()[to].name() {
            match ranges.last_mut() {
                Some(open) if (open.last + 1, open.from, open.to) == (first, from, to) => {
                    open.last = last;
                }
                _ => ranges.push(Range {
                    first,
                    last,
                    from,
                    to,
                }),
            }
        }
        first = last + 1;
        i += usize::from(a.position() <= b.position());
        j += usize::from(b.position() <= a.position());
    }
    Some((old.space, ranges))
}

impl Range {
    /// The fraction of all keys that lies in the range.
    pub(crate) fn share(&self, space: Space) -> f64 {
        (self.last - self.first + 1) as f64 / space.size()
    }
}

impl Space {
    fn last(self) -> u64 {
        match self {
            Self::Murmur | Self::Xxh | Self::Token => u64::MAX,
            Self::Crc | Self::Haproxy | Self::Md5 => u32::MAX.into(),
            Self::Maglev => maglev::ENTRIES as u64 - 1,
            Self::Slot => SLOTS as u64 - 1,
            Self::Nginx(hash) => hash.values() - 1,
            Self::Remainder(_, divisor) => divisor - 1,
        }
    }

    fn size(self) -> f64 {
        self.last() as f64 + 1.0
    }
}

impl fmt::Display for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Murmur => "murmur3",
            Self::Crc => "crc32",
            Self::Haproxy => "haproxy hash",
            Self::Xxh => "xxh64",
            Self::Maglev => "maglev entry",
            Self::Md5 => "ketama hash",
            Self::Slot => "slot",
            Self::Token => "token",
            Self::Nginx(NginxHash::Ip) => "nginx ip_hash",
            Self::Nginx(NginxHash::Crc) => "nginx hash",
            Self::Remainder(Dividend::Murmur, by) => return write!(f, "murmur3 mod {by}"),
            Self::Remainder(Dividend::Haproxy, by) => return write!(f, "haproxy hash mod {by}"),
        })
    }
}

pub(super) struct Partition {
    space: Space,
    /// Each run's last position and its owner, strictly rising to the end of the space.
    runs: Vec<Point>,
}

impl Partition {
    /// `None` if keys have no single position, or if no member has any of the `weights`.
    pub(super) fn of(placement: &Placement, weights: &[u32]) -> Option<Self> {
        let usable = |member: usize| weights[member] > 0;
        let spare = (0..weights.len()).find(|&member| usable(member))?;
        let wide = |points: &Points| points.usable(weights).collect::<Vec<_>>();
        let narrow = |points: &Points| -> Vec<Point> {
            (points.usable(weights))
                .map(|point| Point::new(point.position() >> 32, point.member()))
                .collect()
        };
        let entries = |table: &[u32]| -> Vec<Point> {
            let runs = iter::zip(0.., table).map(|(at, &member)| Point::new(at, member as usize));
            runs.filter(|run| usable(run.member())).collect()
        };
        let (space, mut runs) = match &placement.0.table {
            Table::Ring(ring) if ring.probes == 1 => (Space::Murmur, wide(&ring.points)),
            Table::Ring(_) | Table::Rendezvous(_) => return None,
            Table::Nginx(table) => (Space::Crc, narrow(&table.0)),
            Table::Haproxy(table) => (Space::Haproxy, midpoints(&narrow(&table.0))),
            Table::EnvoyRing(table) => (Space::Xxh, wide(&table.0)),
            Table::Ketama(table) => (Space::Md5, narrow(&table.0)),
            Table::Tokens(table) => (Space::Token, wide(&table.0)),
            Table::Maglev(table) => (Space::Maglev, entries(table.entries())),
            Table::Slots(table) => {
                let run = |slot| Some(Point::new(slot as u64, table.first_of(slot, &usable)?));
                (Space::Slot, (0..SLOTS).filter_map(run).collect())
            }
            Table::Modulo(table) => {
                let ends = table.0.ends().iter().enumerate();
                let runs = (ends.filter(|&(member, _)| usable(member)))
                    .map(|(member, end)| Point::new(end - 1, member));
                let divisor = *table.0.ends().last()?;
                (Space::Remainder(Dividend::Murmur, divisor), runs.collect())
            }
            Table::HaproxyMap(table) => {
                let space = Space::Remainder(Dividend::Haproxy, table.0.len() as u64);
                (space, entries(&table.0))
            }
            Table::NginxRehash(table) => {
                // A key whose member is unusable is hashed again, and so has a second position.
                let run = |hash| {
                    let member = table.list.at(hash).filter(|&member| usable(member))?;
                    Some(Point::new(hash, member))
                };
                let runs = (0..table.hash.values()).map(run).collect::<Option<_>>()?;
                (Space::Nginx(table.hash), runs)
            }
        };
        // Past the last point the circle wraps to the first.
        let wrap = runs.first().map_or(spare, |run| run.member());
        runs.push(Point::new(space.last(), wrap));
        runs.dedup_by_key(|run| run.position());
        Some(Self { space, runs })
    }

    pub(super) fn shares(&self, members: usize) -> Vec<f64> {
        let mut sizes = vec![0; members];
        let mut first = 0;
        for run in &self.runs {
            let end = u128::from(run.position()) + 1;
            sizes[run.member()] += end - first;
            first = end;
        }
        let share = |size| size as f64 / self.space.size();
        sizes.into_iter().map(share).collect()
    }

    /// The same owners, by the remainder of a divisor `times` as large.
    fn repeat(&self, hash: Dividend, times: u64) -> Option<Self> {
        if times.checked_mul(self.runs.len() as u64)? > MAX_RUNS {
            return None;
        }
        let divisor = self.space.last() + 1;
        let space = Space::Remainder(hash, divisor.checked_mul(times)?);
        let runs = (0..times).flat_map(|lap| {
            (self.runs.iter())
                .map(move |run| Point::new(lap * divisor + run.position(), run.member()))
        });
        Some(Self {
            space,
            runs: runs.collect(),
        })
    }
}

/// Both partitions over one space, if there is one.
fn align(old: Partition, new: Partition) -> Option<(Partition, Partition)> {
    match (old.space, new.space) {
        (a, b) if a == b => Some((old, new)),
        (Space::Remainder(hash, a), Space::Remainder(other, b)) if hash == other => {
            let common = gcd(a, b);
            Some((old.repeat(hash, b / common)?, new.repeat(hash, a / common)?))
        }
        _ => None,
    }
}

/// Where the nearest point wins on a 32-bit ring, each one's run ends halfway to the next.
fn midpoints(points: &[Point]) -> Vec<Point> {
    let mut runs: Vec<Point> = iter::zip(points, points.iter().cycle().skip(1))
        .map(|(point, next)| {
            let here = point.position() as u32;
            let half = (next.position() as u32).wrapping_sub(here) / 2;
            Point::new(here.wrapping_add(half).into(), point.member())
        })
        .collect();
    runs.sort_by_key(|run| run.position());
    runs
}
