//! Finds errors in the members without building a table.

use std::collections::HashSet;

use super::{Algorithm, Error, Member, haproxy, ketama, nginx, slots, tokens};

/// Keeps a ring within about 400 MB.
pub(crate) const MAX_POINTS: u64 = 1 << 24;
const MAX_PROBES: u32 = 1024;
/// A list of slots or tokens could otherwise give an error for each of millions of entries.
pub(super) const MAX_ERRORS: usize = 256;

/// Why [`Placement::new`](super::Placement::new) would refuse these members, if it would.
pub(crate) fn validate(algorithm: Algorithm, members: &[Member]) -> Vec<Error> {
    let mut errors = Vec::new();
    let mut names = HashSet::with_capacity(members.len());
    for (index, member) in members.iter().enumerate() {
        if !names.insert(member.name()) {
            let message = format!("two upstreams are named `{}`", member.name());
            errors.push(Error::in_member(index, "name", message));
        }
        for (field, is_set, home) in [
            ("id", member.id().is_some(), Algorithm::Haproxy),
            ("slots", !member.slots().is_empty(), Algorithm::Slots),
            ("tokens", !member.tokens().is_empty(), Algorithm::Tokens),
        ] {
            if is_set && algorithm != home {
                let message = format!("`{field}` belongs to algorithm `{home}`, not `{algorithm}`");
                errors.push(Error::in_member(index, field, message));
            }
        }
    }

    match algorithm {
        Algorithm::Ring { vnodes, probes } => {
            if vnodes == 0 {
                let message = "`vnodes` must be at least 1".into();
                errors.push(Error::in_pool("vnodes", message));
            }
            if !(1..=MAX_PROBES).contains(&probes) {
                let message = format!("`probes` must be 1 to {MAX_PROBES}, not {probes}");
                errors.push(Error::in_pool("probes", message));
            }
        }
        Algorithm::Haproxy => haproxy::validate(members, &mut errors),
        Algorithm::HaproxyMap => {
            let members = members.iter().enumerate();
            errors.extend(members.filter_map(|(index, m)| haproxy::check_weight(index, m)));
        }
        Algorithm::Slots => slots::validate(members, &mut errors),
        Algorithm::Tokens => tokens::validate(members, &mut errors),
        _ => {}
    }

    let points = points(algorithm, members);
    if points > MAX_POINTS {
        let settings = match algorithm {
            Algorithm::Ring { .. } => "the weights or `vnodes`",
            Algorithm::Nginx | Algorithm::Haproxy | Algorithm::HaproxyMap => "the weights",
            _ => "the pool's size",
        };
        let message = format!(
            "the ring would have {points} points, above the limit of {MAX_POINTS}: lower {settings}"
        );
        errors.push(Error::in_pool("upstreams", message));
    }
    errors
}

/// The ring's size, for the algorithms whose table grows with their members.
pub(crate) fn points(algorithm: Algorithm, members: &[Member]) -> u64 {
    let weight: u64 = members.iter().map(|m| u64::from(m.weight())).sum();
    match algorithm {
        Algorithm::Ring { vnodes, .. } => weight.saturating_mul(vnodes.into()),
        Algorithm::Nginx => weight.saturating_mul(nginx::POINTS_PER_WEIGHT.into()),
        Algorithm::Haproxy => weight.saturating_mul(haproxy::POINTS_PER_WEIGHT.into()),
        Algorithm::HaproxyMap => weight,
        Algorithm::Ketama => members.len() as u64 * u64::from(ketama::POINTS_PER_MEMBER),
        Algorithm::Tokens => members.iter().map(|m| m.tokens().len() as u64).sum(),
        _ => 0,
    }
}
