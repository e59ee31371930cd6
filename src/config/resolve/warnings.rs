//! What is valid, but surely not what was meant.

use std::collections::HashSet;

use super::context::Context;
use crate::config::syntax::{Computable, Field, List, Toggle, file, routes};
use crate::placement::Algorithm;
use crate::value::{Source, Value};

/// Anyone who holds one cookie can try shorter secrets at their leisure.
const SHORTEST_SECRET: usize = 16;

const UNVERIFIED: &str = "the token is not verified, so a client can forge this claim";

pub fn check(file: &file::File, cx: &mut Context) {
    let pools = file.pools.entries();
    let routes = || file.routes.values();
    let mut routed: HashSet<&str> = routes()
        .filter_map(|route| route.pool.value.as_deref())
        .map(str::trim)
        .collect();
    let shares = routes().flat_map(|route| route.split.entries());
    routed.extend(shares.map(|(name, _)| name.get_ref().as_str()));
    let has_certificates = file
        .listeners
        .values()
        .any(|listener| listener.client_ca.is_present());

    for (name, pool) in pools {
        if pools.len() > 1 && !routed.contains(name.get_ref().as_str()) {
            cx.report.warn(
                name.span(),
                format_args!("no route sends requests to pool `{}`", name.get_ref()),
            );
        }
        if let Some(pool) = &pool.value {
            self::pool(pool, cx);
            key(&pool.key, has_certificates, cx);
        }
    }
    for route in routes() {
        self::route(route, has_certificates, cx);
    }
    let mut tables = pools.iter().filter_map(|(_, pool)| pool.value.as_ref());
    if !tables.any(|pool| Toggle::enabled(&pool.sessions).is_some()) {
        file.store
            .warn(cx.report, "no pool has `sessions`, so nothing is stored");
    }
    for entry in file.trusted_proxies.entries() {
        if entry.value.is_some_and(|network| network.prefix_len() == 0) {
            entry.warn(
                cx.report,
                "this trusts every address, so any client can forge its own in `X-Forwarded-For`",
            );
        }
    }
    let kubeconfig = file
        .kubernetes
        .value
        .as_ref()
        .map(|table| &table.kubeconfig);
    if let Some(field) = kubeconfig
        && field
            .value
            .as_ref()
            .is_some_and(|name| !cx.folder.join(&name.0).is_file())
    {
        field.warn(cx.report, "`kubeconfig`: there is no such file");
    }
}

fn pool(pool: &file::Pool, cx: &mut Context) {
    for entry in pool.pin.value.iter().flat_map(|pin| pin.secret.entries()) {
        if entry
            .value
            .as_ref()
            .is_some_and(|secret| secret.expose().len() < SHORTEST_SECRET)
        {
            entry.warn(cx.report, format_args!(
                "a `secret` of under {SHORTEST_SECRET} characters can be guessed from one cookie; make one with `openssl rand -hex 32`"
            ));
        }
    }
    let sessions = Toggle::enabled(&pool.sessions);
    let lingers = pool
        .linger
        .value
        .as_ref()
        .is_some_and(|time| time.nonzero().is_some());
    if lingers && sessions.is_none() && !pool.pin.is_present() {
        let message = "`linger` has no effect without `sessions` or `pin`";
        pool.linger.warn(cx.report, message);
    }
    if pool.algorithm.value == Some(Algorithm::NginxIpHash)
        && !pool
            .key
            .values()
            .any(|value| *value == Value::Source(Source::Ip))
    {
        let message = "`nginx-ip-hash` places clients as nginx does only with `key = \"ip\"`";
        pool.key.warn(cx.report, message);
    }
    if sessions.is_some_and(|sessions| sessions.learn.has_no_entries()) {
        let has_cookie = |value: &Value| {
            value
                .sources()
                .any(|source| matches!(source, Source::Cookie(_)))
        };
        for entry in pool.key.entries() {
            if entry
                .value
                .as_ref()
                .is_some_and(|value| !value.is_issuable() && has_cookie(value))
            {
                entry.warn(
                    cx.report,
                    "a cookie inside a template is not learned from `Set-Cookie`",
                );
            }
        }
    }
}

fn key(key: &Field<List<Value, 16>>, has_certificates: bool, cx: &mut Context) {
    let mut always_present = None;
    for entry in key.entries() {
        let Some(value) = &entry.value else { continue };
        check_certificate(entry, value.sources(), has_certificates, cx);
        match (always_present, value) {
            (Some(earlier), _) => {
                entry.warn(
                    cx.report,
                    format_args!(
                        "this is never tried, since every request has `{earlier}`; put that last"
                    ),
                );
            }
            (None, Value::Source(source)) if source.is_always_present() => {
                always_present = Some(source)
            }
            _ => {}
        }
    }
}

fn route(route: &routes::Route, has_certificates: bool, cx: &mut Context) {
    key(&route.key, has_certificates, cx);
    for (name, test) in route.when.entries() {
        let source = name.get_ref().parse().ok();
        check_certificate(test, source.iter(), has_certificates, cx);
        if let Some(Source::Jwt(_)) = source {
            cx.report.warn(
                name.span(),
                format_args!("{UNVERIFIED}, and choose its route"),
            );
        }
    }
    let edits = route
        .request_headers
        .value
        .iter()
        .chain(&route.response_headers.value);
    for (_, field) in edits.flat_map(|edits| edits.set.entries().iter().chain(edits.add.entries()))
    {
        if let Some(Computable::Computed(value)) = &field.value {
            check_certificate(field, value.sources(), has_certificates, cx);
            if value.reads_a_claim() {
                field.warn(
                    cx.report,
                    format_args!("{UNVERIFIED}; do not trust this header"),
                );
            }
        }
    }
}

fn check_certificate<'a, T>(
    field: &Field<T>,
    mut sources: impl Iterator<Item = &'a Source>,
    has_certificates: bool,
    cx: &mut Context,
) {
    if !has_certificates && sources.any(|source| matches!(source, Source::Cert(_))) {
        field.warn(
            cx.report,
            "no listener has `client_ca`, so no request has a certificate",
        );
    }
}
