//! One pool's part of a plan.

use serde::Serialize;

use super::inputs::Inputs;
use super::{unmeasured, warnings};
use crate::cli::offline::{NO_UPSTREAM, OfflinePool};
use crate::cli::table::{Table, bar, percent};
use crate::cli::{Error, Output};
use crate::config::Pool;
use crate::placement::analysis::{moved_ranges, movement, movement_sampling};

const SAMPLES: u32 = 200_000;
/// For people; JSON has them all.
const MAX_FLOWS: usize = 20;

#[derive(Serialize)]
pub struct PoolReport {
    pub moved: f64,
    minimum: f64,
    exact: bool,
    flows_exact: bool,
    flows: Vec<Flow>,
    /// Whether requests get other keys than before, which moves them whatever `moved` says.
    pub key_changed: bool,
    /// Whether no upstream is left to take keys.
    #[serde(skip)]
    pub has_no_upstream: bool,
    /// Other edits that can send any request elsewhere.
    pub unmeasured: Vec<String>,
    /// The share that would move while only the backups serve, if there are any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup_moved: Option<f64>,
    pub warnings: Vec<String>,
    /// What the ranges are ranges of.
    #[serde(skip_serializing_if = "Option::is_none")]
    position: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ranges: Option<Vec<Range>>,
}

#[derive(Serialize)]
struct Flow {
    from: String,
    to: String,
    share: f64,
}

/// Both ends are included.
#[derive(Serialize)]
struct Range {
    first: i128,
    last: i128,
    from: String,
    to: String,
}

impl PoolReport {
    pub fn new(
        before: &OfflinePool,
        after: &OfflinePool,
        inputs: &Inputs<'_>,
        with_ranges: bool,
    ) -> Result<Self, Error> {
        let (old, new) = (before.tier(), after.tier());
        let movement = movement_sampling(
            &old.placement,
            &old.usable,
            &new.placement,
            &new.usable,
            SAMPLES,
        );
        let still = movement.moved == 0.0 && movement.exact;
        let ranges = (with_ranges && !still).then(|| {
            moved_ranges(&old.placement, &old.usable, &new.placement, &new.usable)
                .ok_or_else(|| no_ranges(&before.pool))
        });
        let (position, ranges) = ranges.transpose()?.unzip();
        let flows = movement.flows.iter().map(|flow| Flow {
            from: before.member_name(flow.from).to_owned(),
            to: after.member_name(flow.to).to_owned(),
            share: flow.share,
        });
        let ranges = ranges.map(|ranges| {
            let named = ranges.iter().map(|range| Range {
                first: range.first,
                last: range.last,
                from: before.member_name(range.from).to_owned(),
                to: after.member_name(range.to).to_owned(),
            });
            named.collect()
        });
        let has_no_upstream = !after.takes_keys();
        let mut edit = Self::unchanged(&before.pool, &after.pool, inputs);
        edit.warnings.extend(match has_no_upstream {
            true => Some(NO_UPSTREAM.to_owned()),
            false => warnings::of_needless(&before.pool, &after.pool, &movement),
        });
        Ok(Self {
            moved: movement.moved,
            minimum: movement.minimum,
            exact: movement.exact,
            flows_exact: movement.flows_exact,
            flows: flows.collect(),
            backup_moved: backup_moved(before, after),
            has_no_upstream,
            position: position.map(|space| space.to_string()),
            ranges: ranges.or(with_ranges.then(Vec::new)),
            ..edit
        })
    }

    /// For a pool that has the same upstreams and algorithm on both sides.
    pub fn unchanged(before: &Pool, after: &Pool, inputs: &Inputs<'_>) -> Self {
        let unmeasured = unmeasured::edits(before, after, inputs);
        let mut warnings = warnings::of_edit(before, after);
        warnings.extend(unmeasured.iter().map(|edit| format!("it {edit}")));
        Self {
            moved: 0.0,
            minimum: 0.0,
            exact: true,
            flows_exact: true,
            flows: Vec::new(),
            key_changed: before.is_rekeyed_by(after),
            has_no_upstream: false,
            unmeasured,
            backup_moved: None,
            warnings,
            position: None,
            ranges: None,
        }
    }

    pub fn describe(&self, out: &mut Output, name: &str) -> Result<(), Error> {
        if self.has_no_upstream {
            return writeln!(out, "Pool {name}: no key has an owner any more.");
        }
        if let Some(moved) = self.backup_moved.filter(|&moved| moved > 0.0) {
            writeln!(
                out,
                "Pool {name}: while only backups serve, {} of keys move.",
                percent(moved)
            )?;
        }
        if self.moved == 0.0 && self.exact {
            let finding = match self.key_changed {
                true => "`key` changes, so any client may move",
                false if !self.unmeasured.is_empty() => {
                    "no key changes its owner, but requests may move"
                }
                false => "no key changes its owner",
            };
            return writeln!(out, "Pool {name}: {finding}.");
        }
        let basis = if self.exact { "exact" } else { "sampled" };
        let (moved, minimum) = (percent(self.moved), percent(self.minimum));
        writeln!(
            out,
            "Pool {name}: {moved} of keys move ({basis}); at least {minimum} had to.\n"
        )?;

        let (shown, rest) = self.flows.split_at(self.flows.len().min(MAX_FLOWS));
        let rows = shown.iter().map(|Flow { from, to, share }| {
            vec![
                from.clone(),
                to.clone(),
                percent(*share),
                bar(*share, shown[0].share),
            ]
        });
        let title = if self.flows_exact {
            ">SHARE"
        } else {
            ">SHARE (SAMPLED)"
        };
        Table::new(&["FROM", "TO", title, ""]).write(out, rows)?;
        if !rest.is_empty() {
            let share = percent(rest.iter().map(|flow| flow.share).sum());
            writeln!(
                out,
                "and {share} in {} more; --json lists them all",
                rest.len()
            )?;
        }

        if let (Some(position), Some(ranges)) = (&self.position, &self.ranges) {
            writeln!(
                out,
                "\nRanges that move, by {position}, both ends included:"
            )?;
            let rows = ranges.iter().map(
                |Range {
                     first,
                     last,
                     from,
                     to,
                 }| {
                    vec![
                        first.to_string(),
                        last.to_string(),
                        from.clone(),
                        to.clone(),
                    ]
                },
            );
            Table::new(&[">FIRST", ">LAST", "FROM", "TO"]).write(out, rows)?;
        }
        Ok(())
    }
}

/// `None` unless the old pool has backups that are waiting. With none left, every key is lost.
fn backup_moved(before: &OfflinePool, after: &OfflinePool) -> Option<f64> {
    let [old, new] = [before, after].map(|pool| pool.with_only(|each| each.backup && !each.drain));
    if !old.takes_keys() || old.tier().upstreams == before.tier().upstreams {
        return None;
    }
    let (from, to) = (old.tier(), new.tier());
    Some(match new.takes_keys() {
        true => movement(&from.placement, &from.usable, &to.placement, &to.usable).moved,
        false => 1.0,
    })
}

fn no_ranges(pool: &Pool) -> Error {
    Error::failed(format!(
        "pool `{}` has no ranges to list: --ranges needs a key to have one position, the same in both \
         configs, as with `probes = 1`, `slots` or `tokens`; use --keys to list keys instead",
        pool.name
    ))
}
