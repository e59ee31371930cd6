//! The file's types to the runtime's: checks that span keys, and reading certificates.
//!
//! Each function runs all of its checks before it gives up with `?`, so that one fault does not
//! hide the next. `None` always means that a fault has been reported, here or while reading.

mod headers;
mod health;
mod listeners;
mod pool;
mod routes;
mod store;
mod tls;
mod upstreams;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::fault::Report;
use super::syntax::{Field, file};
use super::tls::Authorities;
use super::{AccessLog, Config, Dns, Kubernetes, Limits, Log, Uses};
use crate::value::Source;

/// Relative paths start at `folder`.
pub fn config(file: file::File, folder: &Path, report: &mut Report) -> Option<Config> {
    let cx = &mut Context {
        report,
        folder,
        listeners: listeners::addresses(&file),
        authorities: HashMap::new(),
        upstreams: 0,
        points: 0,
        uses: Uses::default(),
    };
    listeners::check_ports(&file, cx);
    listeners::check_trust(&file, cx);
    let listeners = all(file
        .listeners
        .entries()
        .iter()
        .map(|entry| listeners::listener(entry, cx)));
    let admin = file
        .admin
        .value
        .as_ref()
        .map(|admin| listeners::admin(admin, cx));
    let store = store::store(&file.store, cx);

    let pools = file.pools.value.as_ref().map_or(&[][..], |pools| &pools.0);
    if file.pools.value.is_some() && pools.is_empty() {
        file.pools.refuse(
            cx.report,
            "a pool is needed, such as [pools.api] with its `upstreams`",
        );
    }
    let pools: Vec<_> = (pools.iter())
        .map(|(name, pool)| pool::pool(name, pool, cx))
        .collect();
    let routes = routes::routes(&file, &pools, cx);
    let pools = all(pools.into_iter().map(|pool| pool.map(Arc::new)));
    let log = file.log.value.and_then(|table| log(table, cx));

    Some(Config {
        workers: file.workers.value.map(|count| count.0 as usize),
        trusted_proxies: file.trusted_proxies.values().copied().collect(),
        shutdown_delay: file.shutdown_delay.value?.0,
        shutdown_timeout: file.shutdown_timeout.value?.0,
        watch: file.watch.value?,
        listeners: listeners?,
        admin: admin.flatten(),
        log: log?,
        limits: limits(file.limits.value?)?,
        routes: routes?,
        pools: pools?,
        dns: Dns {
            servers: file
                .dns
                .value?
                .servers
                .values()
                .map(|server| server.0)
                .collect(),
        },
        store: store?,
        uses: cx.uses,
        kubernetes: Kubernetes {
            kubeconfig: (file.kubernetes.value?.kubeconfig.value).map(|name| folder.join(name.0)),
        },
    })
}

struct Context<'a> {
    report: &'a mut Report,
    folder: &'a Path,
    /// Where clients connect.
    listeners: Vec<SocketAddr>,
    /// By file, or `None` for the system's. Many pools often share one large bundle.
    authorities: HashMap<Option<PathBuf>, Result<Authorities, String>>,
    /// Running totals over the pools.
    upstreams: usize,
    points: u64,
    uses: Uses,
}

impl Context<'_> {
    fn note_uses<'s>(&mut self, sources: impl Iterator<Item = &'s Source>) {
        for source in sources {
            match source {
                Source::RequestId => self.uses.request_id = true,
                Source::Cert(_) => self.uses.certificate = true,
                Source::Body(_) => self.uses.body = true,
                _ => {}
            }
        }
    }

    /// Blames `field` for an error.
    fn check<T, U>(&mut self, field: &Field<U>, result: Result<T, impl ToString>) -> Option<T> {
        result
            .map_err(|error| self.report.add(field.span.clone(), error.to_string()))
            .ok()
    }
}

/// Like `collect`, but goes on past a `None`, so that every item reports its faults.
fn all<T>(items: impl Iterator<Item = Option<T>>) -> Option<Vec<T>> {
    items.collect::<Vec<_>>().into_iter().collect()
}

fn log(table: file::Log, cx: &mut Context) -> Option<Log> {
    let access = match table.access.value? {
        AccessLog::File(name) => AccessLog::File(cx.folder.join(name)),
        stream => stream,
    };
    Some(Log {
        level: table.level.value?,
        format: table.format.value?,
        access,
    })
}

fn limits(table: file::Limits) -> Option<Limits> {
    Some(Limits {
        max_connections: table.max_connections.value.map(|count| count.0 as usize),
        max_header_size: table.max_header_size.value?.0 as usize,
        max_body_size: table.max_body_size.value.map(|size| size.0),
        max_peek_size: table.max_peek_size.value?.0 as usize,
        header_timeout: table.header_timeout.value?.0,
        idle_timeout: table.idle_timeout.value?.0,
    })
}

/// For short lists, where a repeat adds nothing.
fn distinct<'a, T: Clone + PartialEq + 'a>(items: impl Iterator<Item = &'a T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(item) {
            kept.push(item.clone());
        }
    }
    kept
}
