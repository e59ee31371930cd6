//! Edits that move far more keys than their author is likely to expect.

use std::collections::{HashMap, HashSet};

use crate::cli::table::percent;
use crate::config::Pool;
use crate::placement::Algorithm;
use crate::placement::analysis::Movement;
use crate::value::Value;

/// What the two files show by themselves.
pub fn of_edit(before: &Pool, after: &Pool) -> Vec<String> {
    let mut warnings = Vec::from_iter(renames(before, after));
    if before.algorithm != after.algorithm {
        warnings.push(format!(
            "the algorithm changes from {} to {}, which remaps the keys",
            settings(before.algorithm),
            settings(after.algorithm)
        ));
    }
    if before.is_rekeyed_by(after) {
        warnings.push(format!(
            "the key changes from {} to {}: a client whose key is then another value is remapped, \
             so nearly all may move, which these figures cannot show",
            sources(&before.key),
            sources(&after.key)
        ));
    }
    warnings
}

/// What only the figures show.
pub fn of_needless(before: &Pool, after: &Pool, movement: &Movement) -> Option<String> {
    let needless = movement.moved - movement.minimum;
    if needless <= 0.01 || needless <= movement.minimum / 4.0 {
        return None;
    }
    let hint = match after.algorithm {
        algorithm if algorithm != before.algorithm => "",
        Algorithm::Slots => "; `ringway slots` gives ranges that move the fewest",
        Algorithm::Haproxy => "; an upstream without `id` is placed by its position in the list",
        Algorithm::EnvoyRing
        | Algorithm::Modulo
        | Algorithm::NginxIpHash
        | Algorithm::NginxModulo
        | Algorithm::HaproxyMap => "; this algorithm reshuffles when its upstreams change",
        _ if replaces(before, after) => {
            "; an upstream that replaces another can take over its `name`, and with it its keys"
        }
        _ => "",
    };
    Some(format!(
        "{} of keys move, though only {} have to{hint}",
        percent(movement.moved),
        percent(movement.minimum)
    ))
}

fn renames(before: &Pool, after: &Pool) -> Option<String> {
    let (old, new) = (names(before), names(after));
    let gone: HashMap<_, _> = (before.upstreams.iter())
        .filter(|upstream| !new.contains(upstream.member.name()))
        .map(|upstream| (&upstream.address, upstream.member.name()))
        .collect();
    let mut renamed = (after.upstreams.iter())
        .filter(|upstream| !old.contains(upstream.member.name()))
        .filter_map(|upstream| Some((gone.get(&upstream.address)?, upstream.member.name())));
    let (from, to) = renamed.next()?;
    let others = match renamed.count() {
        0 => String::new(),
        count => format!(" (and {count} more in the same way)"),
    };
    Some(format!(
        "`{from}` is renamed `{to}`{others}: an upstream is known by its name, so this removes one and \
         adds another; keep `name = \"{from}\"` and no key has to move for it"
    ))
}

fn replaces(before: &Pool, after: &Pool) -> bool {
    let (old, new) = (names(before), names(after));
    !old.is_subset(&new) && !new.is_subset(&old)
}

fn names(pool: &Pool) -> HashSet<&str> {
    pool.upstreams
        .iter()
        .map(|upstream| upstream.member.name())
        .collect()
}

fn settings(algorithm: Algorithm) -> String {
    match algorithm {
        Algorithm::Ring { vnodes, probes } => {
            format!("`ring` (vnodes = {vnodes}, probes = {probes})")
        }
        _ => format!("`{algorithm}`"),
    }
}

fn sources(key: &[Value]) -> String {
    let sources: Vec<String> = key.iter().map(Value::to_string).collect();
    format!("[{}]", sources.join(", "))
}
