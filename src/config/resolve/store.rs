//! The `[store]` table.

use super::context::Context;
use super::tls;
use crate::config::store::{Redis, RedisNode, Store, Topology};
use crate::config::syntax::{Field, file};

pub fn store(field: &Field<file::Store>, cx: &mut Context) -> Option<Store> {
    let Some(table) = &field.value else {
        return Some(Store::Memory);
    };
    if table.url.is_present() {
        table.file.refuse(
            cx.report,
            "`file` is for one instance and `url` is for several; remove one of them",
        );
        return redis(table, cx).map(Store::Redis);
    }
    for (key, span) in [
        ("cluster", &table.cluster.span),
        ("sentinel", &table.sentinel.span),
        ("sentinel_password", &table.sentinel_password.span),
        ("prefix", &table.prefix.span),
        ("timeout", &table.timeout.span),
        ("ca", &table.ca.span),
    ] {
        if span.is_some() {
            let message = format!("`{key}` is for Valkey or Redis, so it needs `url`");
            cx.report.add(span.clone(), message);
        }
    }
    Some(match &table.file.value {
        Some(name) => Store::File(cx.folder.join(&name.0)),
        None => Store::Memory,
    })
}

fn redis(table: &file::Store, cx: &mut Context) -> Option<Redis> {
    cx.require(&table.url, "url", "redis", cfg!(feature = "redis"));
    if table.url.has_no_entries() {
        table.url.refuse(cx.report, "`url` must not be empty");
    }
    let topology = topology(table, cx);
    let nodes: Vec<RedisNode> = table.url.all_values()?.into_iter().cloned().collect();
    let first = nodes.first()?;
    for (entry, node) in table.url.entries().iter().zip(&nodes) {
        let moved = RedisNode {
            host: first.host.clone(),
            port: first.port,
            ..node.clone()
        };
        if moved != *first {
            let message = "the store's URLs may differ only in their host and port";
            entry.refuse(cx.report, message);
        }
    }
    match topology {
        Some(Topology::Single) if nodes.len() > 1 => table.url.refuse(
            cx.report,
            "several URLs need `cluster = true`, or `sentinel` with the primary's name",
        ),
        Some(Topology::Cluster) if first.database != 0 => {
            (table.url).refuse(cx.report, "a cluster has only database 0");
        }
        _ => {}
    }
    if !first.tls {
        let message = "`ca` is for TLS, so `url` must start with `rediss://`";
        table.ca.refuse(cx.report, message);
    }
    let ca = tls::ca_text(&table.ca, cx)?;
    Some(Redis {
        nodes,
        topology: topology?,
        prefix: table.prefix.value.as_ref()?.0.clone(),
        timeout: table.timeout.value.as_ref()?.0,
        ca,
    })
}

fn topology(table: &file::Store, cx: &mut Context) -> Option<Topology> {
    if !table.sentinel.is_present() {
        let message = "`sentinel_password` needs `sentinel`; a server's password goes in `url`";
        table.sentinel_password.refuse(cx.report, message);
        return Some(match table.cluster.value? {
            true => Topology::Cluster,
            false => Topology::Single,
        });
    }
    if table.cluster.value == Some(true) {
        let message = "`cluster` and `sentinel` cannot be used together; remove one";
        table.cluster.refuse(cx.report, message);
    }
    Some(Topology::Sentinel {
        name: table.sentinel.value.as_ref()?.0.clone(),
        password: table.sentinel_password.value.clone(),
    })
}
