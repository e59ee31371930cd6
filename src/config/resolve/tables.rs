//! Whether a pool's hash tables can be built, and fit within the limits of the whole file.

use std::collections::HashSet;

use super::context::Context;
use crate::config::Upstream;
use crate::config::syntax::Field;
use crate::config::syntax::file::{self, Entry, MAX_UPSTREAMS};
use crate::placement::{self, Algorithm, Member};

/// `origins` holds the entry that each upstream came from. `complete` says that no entry is invalid.
pub fn check(
    pool: &file::Pool,
    algorithm: Option<Algorithm>,
    upstreams: &[Upstream],
    origins: &[&Field<Entry>],
    complete: bool,
    cx: &mut Context,
) {
    let mut points = 0;
    let mut names = HashSet::new();
    // The backups have a placement of their own.
    for backup in [false, true] {
        let tier = upstreams
            .iter()
            .zip(origins)
            .filter(|(upstream, _)| upstream.backup == backup);
        let (tier, origins): (Vec<_>, Vec<_>) = tier
            .map(|(upstream, origin)| (upstream.member.clone(), *origin))
            .unzip();
        for (member, origin) in tier
            .iter()
            .zip(&origins)
            .filter(|(member, _)| names.contains(member.name()))
        {
            origin.refuse(
                cx.report,
                format_args!(
                    "duplicate name: two upstreams are named `{}`",
                    member.name()
                ),
            );
        }
        if !backup || !tier.is_empty() {
            points += check_placement(pool, algorithm, &tier, &origins, complete, cx);
            check_fixed_size(pool, cx);
        }
        names.extend(tier.iter().map(|member| member.name().to_owned()));
    }
    check_totals(pool, points, cx);
}

/// Returns the number of ring points.
fn check_placement(
    pool: &file::Pool,
    algorithm: Option<Algorithm>,
    members: &[Member],
    origins: &[&Field<Entry>],
    complete: bool,
    cx: &mut Context,
) -> u64 {
    for error in placement::validate(algorithm.unwrap_or_default(), members) {
        // With an entry or the algorithm missing, a gap or a clash of positions may not be real.
        let certain = match error.field() {
            "id" | "upstreams" => algorithm.is_some() && complete,
            _ => algorithm.is_some(),
        };
        let entry = error.member().map(|index| origins[index]);
        let span = entry.map_or(pool.upstreams.span.clone(), |entry| match &entry.value {
            Some(Entry::Table(table)) => table.span_of(error.field()).or(entry.span.clone()),
            _ => entry.span.clone(),
        });
        match error.field() {
            "name" => cx.report.add(span, format_args!("duplicate name: {error}")),
            _ if certain => cx.report.add(span, error),
            _ => {}
        }
    }
    algorithm.map_or(0, |algorithm| placement::points(algorithm, members))
}

/// Blames the pool that takes the file past a limit, unless it is past the limit on its own.
fn check_totals(pool: &file::Pool, points: u64, cx: &mut Context) {
    let before = (cx.upstreams, cx.points);
    cx.upstreams += pool.upstreams.entries().len();
    cx.points += if points > placement::MAX_POINTS {
        0
    } else {
        points
    };
    if before.0 <= MAX_UPSTREAMS && MAX_UPSTREAMS < cx.upstreams {
        pool.upstreams.refuse(
            cx.report,
            format_args!(
                "the pools together have more than the limit of {MAX_UPSTREAMS} upstreams"
            ),
        );
    }
    if before.1 <= placement::MAX_POINTS && placement::MAX_POINTS < cx.points {
        let limit = placement::MAX_POINTS;
        pool.upstreams.refuse(cx.report, format_args!("the pools together have more than the limit of {limit} ring points; lower the weights or `vnodes`"));
    }
}

/// The same for a table whose size does not depend on its members.
fn check_fixed_size(pool: &file::Pool, cx: &mut Context) {
    const MAX_BYTES: u64 = 640 << 20;
    let before = cx.table_bytes;
    cx.table_bytes += match pool.algorithm.value {
        Some(Algorithm::Maglev) => 256 << 10,
        Some(Algorithm::Slots) => 64 << 10,
        _ => 0,
    };
    if before <= MAX_BYTES && MAX_BYTES < cx.table_bytes {
        let limit = MAX_BYTES >> 20;
        pool.algorithm.refuse(cx.report, format_args!("the pools' hash tables together take more than the limit of {limit} MiB; each takes 256 KiB with `maglev`, and 64 KiB with `slots`"));
    }
}
