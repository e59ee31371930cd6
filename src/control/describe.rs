//! What changed, in words. It names settings but never their values, some of which are secret.

use std::collections::HashMap;

use crate::config::{Config, Route};
use crate::routing::{Health, Pool, Upstream};

/// How many upstreams one phrase names.
const NAMED: usize = 8;

/// The names of the listed fields that differ.
macro_rules! differing {
    ($old:expr, $new:expr; $($field:ident),+) => {
        [$((stringify!($field), $old.$field != $new.$field)),+]
            .into_iter()
            .filter_map(|(name, differs)| differs.then_some(name))
            .collect::<Vec<_>>()
    };
}

/// What lies outside the pools that both have.
pub fn config(old: &Config, new: &Config) -> Vec<String> {
    let mut settings = differing!(old, new; workers, trusted_proxies, shutdown_delay,
        shutdown_timeout, watch, listeners, certificates, acme, admin, log, tracing, limits, dns, store, kubernetes);
    if routes(old) != routes(new) {
        settings.push("routes");
    }
    let only_in = |one: &'_ Config, other: &Config| -> Vec<String> {
        let names = one.pools.iter().map(|pool| &pool.name);
        let missing = |name: &&String| {
            let found = other.pools.binary_search_by(|pool| pool.name.cmp(name));
            found.is_err()
        };
        names.filter(missing).cloned().collect()
    };
    let phrases = [
        phrase("changed", &settings),
        phrase("added pool", &only_in(new, old)),
        phrase("removed pool", &only_in(old, new)),
    ];
    phrases.into_iter().flatten().collect()
}

/// Empty if nothing that an operator would notice differs.
pub fn pool(old: &Pool, new: &Pool) -> String {
    let settings = differing!(old.config, new.config; key, keyless, algorithm, protocol, tls,
        title_case_headers, connect_timeout, response_timeout, stream_timeout, retries, retry_on,
        max_requests, queue_timeout, buffer_requests, failover,
        upstream_header, ramp, handoff, load_bound, replication, pin, sessions, linger, discover,
        services, health);
    let (before, after) = (by_name(old), by_name(new));
    let only_in = |pool: &'_ Pool, other: &HashMap<&str, &Upstream>| -> Vec<String> {
        let names = pool.upstreams.iter().map(|upstream| upstream.member.name());
        (names
            .filter(|name| !other.contains_key(name))
            .map(String::from))
        .collect()
    };
    let pairs: Vec<(&Upstream, &Upstream)> = (new.upstreams.iter())
        .filter_map(|new| Some((*before.get(new.member.name())?, new)))
        .collect();
    let those = |verb, differ: fn(&Upstream, &Upstream) -> bool| {
        let changed = pairs.iter().filter(|(old, new)| differ(old, new));
        let names: Vec<_> = changed.map(|(_, new)| new.member.name()).collect();
        phrase(verb, &names)
    };
    let stayed = pairs
        .iter()
        .filter(|(old, new)| !old.lingering && !new.lingering);
    let stays = |old: &&Upstream| {
        !old.lingering
            && after
                .get(old.member.name())
                .is_some_and(|new| !new.lingering)
    };
    let reordered = (old.upstreams.iter().filter(stays).zip(stayed))
        .any(|(old, (_, new))| old.member.name() != new.member.name());
    let phrases = [
        phrase("added", &only_in(new, &before)),
        phrase("removed", &only_in(old, &after)),
        those("reweighted", |old, new| {
            old.member.weight() != new.member.weight()
        }),
        those("reassigned", |old, new| {
            old.member.clone().with_weight(new.member.weight()) != new.member
        }),
        those("readdressed", |old, new| {
            let (from, to) = (&old.target.addresses, &new.target.addresses);
            old.address != new.address || (from != to && !from.is_empty() && !to.is_empty())
        }),
        those("reprioritized", |old, new| old.priority != new.priority),
        those("lingering", |old, new| new.lingering && !old.lingering),
        those("listed again:", |old, new| old.lingering && !new.lingering),
        those("draining", |old, new| {
            new.drain && !old.drain && !new.lingering
        }),
        those("no longer draining", |old, new| {
            old.drain && !new.drain && !old.lingering
        }),
        those("down:", |old, new| {
            new.health == Health::Down && old.health != new.health && !new.lingering
        }),
        those("up:", |old, new| {
            new.health == Health::Up && old.health != new.health
        }),
        reordered.then(|| "reordered".into()),
        phrase("changed", &settings),
    ];
    phrases.into_iter().flatten().collect::<Vec<_>>().join("; ")
}

pub fn by_name(pool: &Pool) -> HashMap<&str, &Upstream> {
    (pool
        .upstreams
        .iter()
        .map(|upstream| (upstream.member.name(), upstream)))
    .collect()
}

/// With pools by name, since adding one renumbers the others.
fn routes(config: &Config) -> Vec<(Route, Vec<&str>)> {
    let routes = config.routes.iter().map(|route| {
        let pools = route.pools().map(|pool| config.pools[pool].name.as_str());
        (route.renumbered(|_| 0), pools.collect())
    });
    routes.collect()
}

fn phrase(verb: &str, names: &[impl AsRef<str>]) -> Option<String> {
    let named: Vec<_> = names.iter().take(NAMED).map(AsRef::as_ref).collect();
    let named = named.join(", ");
    match names.len() {
        0 => None,
        1..=NAMED => Some(format!("{verb} {named}")),
        count => Some(format!("{verb} {named} and {} more", count - NAMED)),
    }
}
