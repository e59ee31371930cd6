//! A pool's `upstreams`: names, addresses and discovery.

use std::collections::HashSet;

use super::context::Context;
use super::{listeners, tables};
use crate::config::address::Target;
use crate::config::syntax::file::{self, Entry};
use crate::config::syntax::{Computable, Field, Lookup, Switch};
use crate::config::{Address, Discover, DiscoverService, Records, Upstream};
use crate::placement::{self, Algorithm, Member};

/// The valid entries of `upstreams`.
#[derive(Default)]
pub struct Members {
    pub upstreams: Vec<Upstream>,
    pub discover: Vec<Discover>,
    pub services: Vec<DiscoverService>,
}

/// Whether the pool speaks TLS: as its `tls` says, or else as its URLs do. They must all agree.
pub fn uses_tls(pool: &file::Pool, cx: &mut Context) -> bool {
    let schemes = || {
        pool.upstreams
            .entries()
            .iter()
            .filter_map(|entry| Some((entry, target(entry)?.https())))
    };
    let uses_tls = match &pool.tls.value {
        Some(switch) => !matches!(switch, Switch::Off),
        None if pool.tls.is_present() => return false,
        None => schemes().any(|(_, https)| https == Some(true)),
    };
    for (entry, https) in schemes() {
        let message = match (https, uses_tls, pool.tls.is_present()) {
            (Some(true), false, _) => "this upstream is `https://`, but its pool has `tls = false`",
            (Some(false), true, true) => "this upstream is `http://`, but its pool has `tls`",
            (Some(false) | None, true, false) => {
                "other upstreams here are `https://`; a pool uses TLS for all or for none, so write `https://` on each, or set `tls`"
            }
            _ => continue,
        };
        entry.refuse(cx.report, message);
    }
    uses_tls
}

pub fn members(
    pool: &file::Pool,
    algorithm: Option<Algorithm>,
    tls: bool,
    cx: &mut Context,
) -> Members {
    let entries = pool.upstreams.entries();
    if pool.upstreams.has_no_entries() {
        pool.upstreams
            .refuse(cx.report, "`upstreams` is empty; a pool needs at least one");
    }
    let default_port = if tls { 443 } else { 80 };
    let mut members = Members::default();
    let mut origins = Vec::new();
    let mut discovered = HashSet::new();
    for entry in entries {
        match &entry.value {
            Some(Entry::Table(table)) if table.discover.is_present() => {
                check_discover(table, pool, cx);
                let Some(found) = discover(table, default_port, &mut members, cx) else {
                    continue;
                };
                if !discovered.insert(found.clone()) {
                    let message = format!("duplicate `discover` of `{found}`");
                    table.discover.refuse(cx.report, message);
                }
            }
            _ => {
                let Some(upstream) = upstream(entry, default_port, cx) else {
                    continue;
                };
                if let Address::Unix(path) = &upstream.address {
                    cx.check(entry, check_socket(path, pool, tls));
                }
                cx.check(
                    entry,
                    listeners::check_loop(&upstream.address, &cx.listeners),
                );
                members.upstreams.push(upstream);
                origins.push(entry);
            }
        }
    }
    check_backups(pool, cx);
    let sources = members.discover.len() + members.services.len();
    let complete = members.upstreams.len() + sources == entries.len();
    tables::check(pool, algorithm, &members.upstreams, &origins, complete, cx);
    members
}

/// The rule for the names of upstreams and pools, which go into logs, metrics and headers.
pub fn check_name(name: &str) -> Result<(), &'static str> {
    if !(1..=255).contains(&name.len()) {
        Err("a name must be 1 to 255 bytes long")
    } else if name.contains(char::is_control) || name.trim() != name {
        Err("a name must not contain control characters, or start or end with a space")
    } else {
        Ok(())
    }
}

fn target(entry: &Field<Entry>) -> Option<&Target> {
    match entry.value.as_ref()? {
        Entry::Address(target) => Some(target),
        Entry::Table(table) => match &table.discover.value {
            Some(Lookup::Hosts(target)) => Some(target),
            _ => table.address.value.as_ref(),
        },
    }
}

fn upstream(entry: &Field<Entry>, default_port: u16, cx: &mut Context) -> Option<Upstream> {
    let completed = target(entry).map(|target| target.complete(default_port, cx.folder));
    let Entry::Table(table) = entry.value.as_ref()? else {
        let (name, address) = completed?;
        cx.check(entry, check_name(&name))?;
        return Some(Upstream {
            member: Member::new(name),
            address,
            drain: false,
            backup: false,
        });
    };
    if !table.address.is_present() {
        entry.refuse(
            cx.report,
            "an upstream needs the setting `address`, or else `discover`",
        );
    }
    let name = match &table.name.value {
        Some(name) => cx.check(&table.name, check_name(name).map(|()| name.clone())),
        None => completed
            .as_ref()
            .and_then(|(name, _)| cx.check(entry, check_name(name).map(|()| name.clone()))),
    };
    let mut member = Member::new(name?)
        .with_weight(table.weight.value?.0)
        .with_slots(
            table
                .slots
                .all_values()?
                .into_iter()
                .flat_map(|ranges| ranges.0.clone()),
        )
        .with_tokens(table.tokens.all_values()?.into_iter().map(|token| token.0));
    if table.id.is_present() {
        member = member.with_id(table.id.value?.0);
    }
    Some(Upstream {
        member,
        address: completed?.1,
        drain: table.drain.value?,
        backup: table.backup.value?,
    })
}

fn check_backups(pool: &file::Pool, cx: &mut Context) {
    let backups = pool.upstreams.values().filter_map(|entry| match entry {
        Entry::Table(table) if table.backup.value == Some(true) => Some(&table.backup),
        _ => None,
    });
    let backups: Vec<_> = backups.collect();
    let message = if backups.len() == pool.upstreams.entries().len() {
        "every upstream here is a `backup`; at least one must not be"
    } else if pool.failover.value == Some(false) {
        "`backup` can send a key to an upstream other than its owner, which `failover = false` forbids"
    } else {
        return;
    };
    if let Some(first) = backups.first() {
        first.refuse(cx.report, message);
    }
}

fn check_discover(table: &file::Upstream, pool: &file::Pool, cx: &mut Context) {
    for key in ["address", "name", "id", "slots", "tokens"] {
        if let Some(span) = table.span_of(key) {
            cx.report.add(
                span,
                format_args!("`{key}` describes one upstream, so it cannot go with `discover`"),
            );
        }
    }
    let lists_slots =
        |entry: &Entry| matches!(entry, Entry::Table(other) if other.slots.is_present());
    match (pool.algorithm.value, table.weight.value) {
        (Some(Algorithm::Tokens), _) => {
            table.discover.refuse(
                cx.report,
                "algorithm `tokens` needs each upstream's `tokens`, which `discover` cannot give",
            );
        }
        (Some(Algorithm::Slots), _) if pool.upstreams.values().any(lists_slots) => {
            table.discover.refuse(
                cx.report,
                "every slot is listed here, so upstreams from `discover` would own none",
            );
        }
        (Some(algorithm), Some(weight)) => {
            let sample = Member::new("discover").with_weight(weight.0);
            let errors = placement::validate(algorithm, &[sample]);
            errors
                .iter()
                .for_each(|error| table.weight.refuse(cx.report, error));
        }
        _ => {}
    }
}

/// Adds the entry to `members`, and returns what it looks up.
fn discover(
    table: &file::Upstream,
    default_port: u16,
    members: &mut Members,
    cx: &mut Context,
) -> Option<String> {
    let weight = table.weight.value?.0;
    let (drain, backup) = (table.drain.value?, table.backup.value?);
    let records = match table.discover.value.as_ref()? {
        Lookup::Kubernetes(service) => {
            let is_built = cfg!(feature = "kubernetes");
            cx.require(&table.discover, "kubernetes:", "kubernetes", is_built);
            members.services.push(DiscoverService {
                service: service.clone(),
                weight,
                drain,
                backup,
            });
            return Some(service.to_string());
        }
        Lookup::Srv(name) => Records::Srv { name: name.clone() },
        Lookup::Hosts(target) => match target.complete(default_port, cx.folder).1 {
            Address::Host { host, port } => Records::Addresses { host, port },
            _ => {
                return cx.check(
                    &table.discover,
                    Err("`discover` needs a DNS name; put an IP address or a Unix socket in `address`"),
                );
            }
        },
    };
    let name = records.to_string();
    members.discover.push(Discover {
        records,
        weight,
        drain,
        backup,
    });
    Some(name)
}

fn check_socket(path: &std::path::Path, pool: &file::Pool, tls: bool) -> Result<(), String> {
    let is_fixed =
        |name: &Field<_>| name.is_present() && !matches!(name.value, Some(Computable::Computed(_)));
    let named = matches!(&pool.tls.value, Some(Switch::With(tls)) if is_fixed(&tls.server_name));
    if std::os::unix::net::SocketAddr::from_pathname(path).is_err() {
        Err(format!(
            "{} is too long for a Unix socket's path, which is limited to about 100 bytes",
            path.display()
        ))
    } else if tls && !named {
        Err(
            "a Unix socket has no host name to verify, so TLS needs a fixed `tls.server_name`"
                .into(),
        )
    } else if pool
        .health
        .value
        .as_ref()
        .is_some_and(|health| health.port.is_present())
    {
        Err("a Unix socket has no ports, so it cannot be checked on `health.port`".into())
    } else {
        Ok(())
    }
}
