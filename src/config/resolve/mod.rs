//! The file's types to the runtime's: checks that span keys, and reading certificates.
//!
//! Each function runs all of its checks before it gives up with `?`, so that one error does not
//! hide the next. `None` always means that an error has been reported, here or while reading.

mod acme;
mod context;
mod headers;
mod health;
mod listeners;
mod log;
mod pool;
mod routes;
mod store;
mod tables;
mod tls;
mod upstreams;
mod warnings;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use super::diagnostic::Report;
use super::syntax::{Field, file};
use super::{Config, Dns, Issued, Kubernetes, Limits, Tracing, Uses, Warnings};
pub use context::Observer;
use context::{Context, all};

/// Relative paths start at `folder`.
pub fn config(
    file: file::File,
    folder: &Path,
    observer: Observer,
    report: &mut Report,
) -> Option<Config> {
    let cx = &mut Context {
        report,
        folder,
        observer,
        listeners: listeners::addresses(&file),
        authorities: HashMap::new(),
        certificates: BTreeMap::new(),
        issued: Issued::default(),
        upstreams: 0,
        points: 0,
        table_bytes: 0,
        uses: Uses::default(),
    };
    listeners::check_ports(&file, cx);
    listeners::check_trust(&file, cx);
    warnings::check(&file, cx);
    let listeners = all(file
        .listeners
        .entries()
        .iter()
        .map(|entry| listeners::listener(entry, cx)));
    let acme = acme::acme(&file, cx);
    let admin = file
        .admin
        .value
        .as_ref()
        .map(|admin| listeners::admin(admin, cx));
    let store = store::store(&file.store, cx);

    let pools = file.pools.entries();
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
    let tracing = tracing(&file.tracing, cx);
    let log = file.log.value.and_then(|table| log::log(table, cx));

    Some(Config {
        workers: file.workers.value.map(|count| count.0 as usize),
        trusted_proxies: file.trusted_proxies.values().copied().collect(),
        shutdown_delay: file.shutdown_delay.value?.0,
        shutdown_timeout: file.shutdown_timeout.value?.0,
        watch: file.watch.value?,
        listeners: listeners?,
        acme,
        certificates: std::mem::take(&mut cx.certificates),
        admin: admin.flatten(),
        log: log?,
        tracing,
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
        warnings: Warnings::default(),
        kubernetes: Kubernetes {
            kubeconfig: (file.kubernetes.value?.kubeconfig.value).map(|name| folder.join(name.0)),
        },
    })
}

fn tracing(field: &Field<file::Tracing>, cx: &mut Context) -> Option<Tracing> {
    cx.require(field, "[tracing]", "otlp", cfg!(feature = "otlp"));
    let table = field.value.as_ref()?;
    Some(Tracing {
        otlp: table.otlp.value.as_ref().map(|url| url.0.clone()),
        sample: table.sample.value.as_ref().map(|share| share.0),
        service: table.service.value.as_ref().map(|name| name.0.clone()),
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
