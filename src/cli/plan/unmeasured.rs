//! Edits to a pool that can send requests elsewhere although no key changes its owner.

use std::collections::HashMap;

use super::inputs::Inputs;
use crate::config::{Keyless, Pin, Pool, Sessions, Store};

/// A phrase for each, to follow the pool's name.
pub fn edits(before: &Pool, after: &Pool, inputs: &Inputs<'_>) -> Vec<String> {
    let is_shared = |store: &Store| matches!(store, Store::Redis(_));
    let unshared = is_shared(&inputs.old.store) && !is_shared(&inputs.new.store);
    let spills =
        (after.load_bound).is_some_and(|new| before.load_bound.is_none_or(|old| new < old));
    let rejects = (before.keyless, after.keyless) == (Keyless::Balance, Keyless::Reject);
    let plain = [
        (before.pin.as_ref()).and_then(|old| of_pin(old, after.pin.as_ref())),
        (before.sessions.as_ref()).and_then(|old| of_sessions(old, after.sessions.as_ref())),
        (unshared && before.sessions.is_some())
            .then_some("no longer shares its sessions between instances"),
        spills.then_some("spills more requests to other upstreams, by `load_bound`"),
        rejects.then_some("now rejects requests that have no key"),
    ];
    let key = inputs.change_to_values(&before.key);
    (plain.into_iter().flatten().map(str::to_owned))
        .chain(key.map(|cause| format!("may get other keys: {cause}")))
        .chain(reassigned_address(before, after))
        .collect()
}

fn of_pin(old: &Pin, new: Option<&Pin>) -> Option<&'static str> {
    let Some(new) = new else {
        return Some("drops `pin`, so pinned clients go back to their keys' owners");
    };
    let shorter = (new.max_age).is_some_and(|new| old.max_age.is_none_or(|old| new < old));
    if old.cookie != new.cookie {
        Some("renames its pin's cookie, which invalidates every pin")
    } else if !old
        .secrets
        .iter()
        .all(|secret| new.secrets.contains(secret))
    {
        Some("drops a pin secret, which invalidates the pins that it signed")
    } else {
        (shorter || (old.renew && !new.renew)).then_some("lets pins expire sooner")
    }
}

fn of_sessions(old: &Sessions, new: Option<&Sessions>) -> Option<&'static str> {
    match new {
        None => Some("drops `sessions`, so sessions go back to their keys' owners"),
        Some(new) if !old.learn.iter().all(|value| new.learn.contains(value)) => {
            Some("no longer learns some of the ids that its upstreams issue")
        }
        Some(new) => {
            (new.idle < old.idle || new.max < old.max).then_some("forgets sessions sooner")
        }
    }
}

/// A new address is taken for the same server. One that another upstream had is surely not.
fn reassigned_address(before: &Pool, after: &Pool) -> Option<String> {
    let old = before.upstreams.iter();
    let addresses: HashMap<_, _> = old.clone().map(|u| (u.member.name(), &u.address)).collect();
    let names: HashMap<_, _> = old.map(|u| (&u.address, u.member.name())).collect();
    after.upstreams.iter().find_map(|upstream| {
        let name = upstream.member.name();
        let previous = names.get(&upstream.address).filter(|_| {
            (addresses.get(name)).is_some_and(|&address| *address != upstream.address)
        })?;
        Some(format!(
            "gives `{name}` the address of `{previous}`, so its keys go to another server"
        ))
    })
}
