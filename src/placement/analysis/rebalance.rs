//! Sharing slots out afresh while moving as few as possible.

use std::{cmp::Reverse, collections::HashMap, iter};

use crate::placement::{Member, Placement, slots::SLOTS, table::Table};

/// Each slot's owner in `before` and among `members`, whose own slots are ignored.
///
/// Every member ends within one slot of its share by weight, and no such split moves fewer. `None`
/// unless `before` places by slots and both sides have a member of some weight.
pub(crate) fn rebalance(
    before: &Placement,
    usable_before: &[bool],
    members: &[Member],
) -> Option<Vec<(usize, usize)>> {
    let Table::Slots(table) = &before.0.table else {
        return None;
    };
    let weights = before.usable_weights(usable_before);
    let holders: Vec<usize> = (0..SLOTS)
        .map(|slot| table.first_of(slot, &|member| weights[member] > 0))
        .collect::<Option<_>>()?;
    let indices: HashMap<&str, usize> = iter::zip(members.iter().map(Member::name), 0..).collect();
    let counterpart = |&holder: &usize| indices.get(before.members()[holder].name()).copied();
    let kept: Vec<Option<usize>> = holders.iter().map(counterpart).collect();

    let mut held = vec![0; members.len()];
    for &member in kept.iter().flatten() {
        held[member] += 1;
    }
    let mut room = quotas(members, &held)?;

    // Members keep their lowest slots; the rest go out in runs, which keeps the ranges few.
    let kept: Vec<Option<usize>> = (kept.into_iter())
        .map(|member| {
            let member = member.filter(|&member| room[member] > 0)?;
            room[member] -= 1;
            Some(member)
        })
        .collect();
    let mut takers = (0..members.len()).flat_map(|member| iter::repeat_n(member, room[member]));
    iter::zip(holders, kept)
        .map(|(holder, kept)| Some((holder, kept.or_else(|| takers.next())?)))
        .collect()
}

/// How many slots each member should own. Rounding up goes first to those who hold the extra slot
/// already, since for them it saves a move.
fn quotas(members: &[Member], held: &[usize]) -> Option<Vec<usize>> {
    let total: u64 = members.iter().map(|m| u64::from(m.weight())).sum();
    let due = |member: usize| u64::from(members[member].weight()) * SLOTS as u64;
    let mut quotas: Vec<usize> = (0..members.len())
        .map(|member| Some(due(member).checked_div(total)? as usize))
        .collect::<Option<_>>()?;
    let mut claims: Vec<usize> = (0..members.len()).filter(|&m| due(m) % total > 0).collect();
    claims.sort_by_key(|&m| Reverse((held[m] > quotas[m], due(m) % total)));
    let spare = SLOTS - quotas.iter().sum::<usize>();
    for &member in claims.iter().take(spare) {
        quotas[member] += 1;
    }
    Some(quotas)
}
