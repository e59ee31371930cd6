//! `ringway slots`: slot ranges for a new list of upstreams that move the fewest slots.

use std::collections::BTreeMap;
use std::path::{self, PathBuf};

use clap::ValueHint;
use serde::Serialize;
use serde_json::json;

use super::offline::{self, OfflinePool};
use super::table::percent;
use super::{ConfigArg, Error, Output};
use crate::config::{self, Address, Pool, Upstream};
use crate::placement::analysis::rebalance;
use crate::placement::slots::{self, SLOTS};
use crate::placement::{Algorithm, Member};
use crate::printable;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The new config file, with the new upstreams and weights; its own `slots` are ignored
    #[arg(long, value_name = "NEW", value_hint = ValueHint::FilePath)]
    to: PathBuf,
    /// The pool; required if several pools use slots
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Assignment<'a> {
    name: &'a str,
    slots: String,
    count: usize,
}

#[derive(Serialize)]
struct Move<'a> {
    from: &'a str,
    to: &'a str,
    slots: String,
    count: usize,
}

pub fn run(args: Args) -> Result<(), Error> {
    let (old, new) = (args.config.load()?, config::load_without_slots(&args.to)?);
    let slotted: Vec<_> = old
        .pools
        .iter()
        .filter(|pool| pool.algorithm == Algorithm::Slots)
        .collect();
    let before = match (&args.pool, &slotted[..]) {
        (None, &[only]) => only,
        (name, _) => offline::pool(&old, name.as_deref())?,
    };
    let name = &before.name;
    let after = offline::pool_in(&new, &args.to, name)?;
    for (pool, path) in [(before, &args.config.path()?), (after, &args.to)] {
        if pool.algorithm != Algorithm::Slots {
            return Err(Error::failed(format!(
                "pool `{name}` of {} has no slots: its algorithm is `{}`, not `slots`",
                path.display(),
                pool.algorithm
            )));
        }
    }
    let by_name = "slots can be given only to upstreams that the file lists";
    let (before, after) = (
        OfflinePool::new(before, by_name)?,
        OfflinePool::new(after, by_name)?,
    );

    // A draining upstream still holds its slots, so only weights count here.
    let [before, after] = [before, after].map(|pool| pool.with_only(|upstream| !upstream.backup));
    let members = after.tier().placement.members();
    let owners =
        rebalance(&before.tier().placement, &before.tier().usable, members).ok_or_else(|| {
            Error::failed("slots need an upstream whose weight is not 0, in both configs")
        })?;
    let (assignments, moves) = group(&owners, &before, members);
    let moved: usize = moves.iter().map(|moved| moved.count).sum();
    let share = moved as f64 / SLOTS as f64;

    let mut out = Output::new();
    if args.json {
        let pool =
            json!({"moved": share, "moved_slots": moved, "upstreams": assignments, "moves": moves});
        out.json(&json!({"pools": {name: pool}}))?;
        return out.flush();
    }
    writeln!(
        out,
        "# Pool {name}: {moved} of {SLOTS} slots move ({}).",
        percent(share)
    )?;
    for Move {
        from,
        to,
        slots,
        count,
    } in &moves
    {
        writeln!(out, "#   {count:>5} from {from} to {to}: {slots}")?;
    }
    writeln!(out, "upstreams = [")?;
    let mut assigned = assignments.iter().map(|assignment| &*assignment.slots);
    for upstream in &after.pool.upstreams {
        // Backups list no slots, and so divide them among themselves by weight.
        let slots = if upstream.backup {
            None
        } else {
            assigned.next()
        };
        writeln!(
            out,
            "  {},",
            entry(&after.pool, upstream, slots.unwrap_or_default())
        )?;
    }
    writeln!(out, "]")?;
    out.flush()
}

/// Each slot's old and new owner, grouped by new owner and by pair.
fn group<'a>(
    owners: &[(usize, usize)],
    before: &'a OfflinePool,
    members: &'a [Member],
) -> (Vec<Assignment<'a>>, Vec<Move<'a>>) {
    let mut held = vec![Vec::new(); members.len()];
    let mut moved = BTreeMap::<_, Vec<_>>::new();
    for (slot, &(from, to)) in owners.iter().enumerate() {
        held[to].push(slot);
        let pair = (before.member_name(from), members[to].name());
        if pair.0 != pair.1 {
            moved.entry(pair).or_default().push(slot);
        }
    }
    let assignments = members.iter().zip(held).map(|(member, held)| Assignment {
        name: member.name(),
        slots: slots::format(&held),
        count: held.len(),
    });
    let moves = moved.into_iter().map(|((from, to), moved)| Move {
        from,
        to,
        slots: slots::format(&moved),
        count: moved.len(),
    });
    (assignments.collect(), moves.collect())
}

/// The upstream as an entry of `upstreams`.
fn entry(pool: &Pool, upstream: &Upstream, slots: &str) -> String {
    let address = match &upstream.address {
        // Loading joined it to the file's folder, which pasting must not do again.
        Address::Unix(path) => format!(
            "unix:{}",
            path::absolute(path).as_ref().unwrap_or(path).display()
        ),
        address if pool.tls.is_some() => format!("https://{address}"),
        address => address.to_string(),
    };
    // A JSON string is also a TOML string, so its escapes survive being pasted.
    let quoted = |text: &str| {
        let mut json = Vec::new();
        let _ = printable::write_json(&mut json, &text.replace('$', "$$"));
        String::from_utf8_lossy(&json).into_owned()
    };
    let (name, weight) = (upstream.member.name(), upstream.member.weight());
    let fields = [
        (name != address).then(|| format!("name = {}", quoted(name))),
        Some(format!("address = {}", quoted(&address))),
        (weight != 1).then(|| format!("weight = {weight}")),
        upstream.drain.then(|| "drain = true".to_owned()),
        upstream.backup.then(|| "backup = true".to_owned()),
        (!slots.is_empty()).then(|| format!("slots = \"{slots}\"")),
    ];
    format!(
        "{{ {} }}",
        fields.into_iter().flatten().collect::<Vec<_>>().join(", ")
    )
}
