//! Routes, their pools and their header edits.

use std::collections::HashSet;

use http::header::HOST;

use super::{Context, all, headers};
use crate::config::syntax::{EditableField, Field, HostField, Text, file};
use crate::config::{HeaderEdits, Route, suggest};

pub fn routes(file: &file::File, cx: &mut Context) -> Option<Vec<Route>> {
    let pools = file.pools.value.as_ref().map_or(&[][..], |pools| &pools.0);
    let names: Vec<&str> = pools
        .iter()
        .map(|(name, _)| name.get_ref().as_str())
        .collect();
    if file.routes.has_no_entries() {
        if let Some(last) = pools
            .iter()
            .map(|(name, _)| name.span())
            .max_by_key(|span| span.start)
            .filter(|_| pools.len() > 1)
        {
            cx.report.add(
                last,
                "with several pools, [[routes]] must say which requests go to each",
            );
        }
        return Some(vec![Route {
            host: None,
            path: String::new(),
            strip_path: false,
            pool: 0,
            request_headers: HeaderEdits::default(),
            response_headers: HeaderEdits::default(),
        }]);
    }
    check_duplicates(file.routes.entries(), cx);
    all(file
        .routes
        .entries()
        .iter()
        .map(|entry| route(entry, &names, cx)))
}

fn check_duplicates(entries: &[Field<file::Route>], cx: &mut Context) {
    let mut seen = HashSet::new();
    for (entry, table) in entries
        .iter()
        .filter_map(|entry| Some((entry, entry.value.as_ref()?)))
    {
        let (host, Some(path)) = (&table.host.value, &table.path.value) else {
            continue;
        };
        if host.is_some() == table.host.is_present() && !seen.insert((host, &path.0)) {
            let host = host
                .as_ref()
                .map_or("any host".into(), |host| format!("`{host}`"));
            let path = if path.0.is_empty() { "/" } else { &path.0 };
            let span = [&table.path.span, &table.host.span, &entry.span]
                .into_iter()
                .find_map(Clone::clone);
            cx.report.add(
                span,
                format_args!(
                    "duplicate route: an earlier one also matches {host} and path `{path}`"
                ),
            );
        }
    }
}

fn route(entry: &Field<file::Route>, pools: &[&str], cx: &mut Context) -> Option<Route> {
    let table = entry.value.as_ref()?;
    let pool = pool_index(entry, &table.pool, pools, cx);
    let request_headers = edits(&table.request_headers, cx);
    let response_headers = edits(&table.response_headers, cx);
    Some(Route {
        host: table.host.value.clone(),
        path: table.path.value.as_ref()?.0.clone(),
        strip_path: table.strip_path.value?,
        pool: pool?,
        request_headers: request_headers?,
        response_headers: response_headers?,
    })
}

/// `pools` is sorted.
fn pool_index(
    route: &Field<file::Route>,
    pool: &Field<String>,
    pools: &[&str],
    cx: &mut Context,
) -> Option<usize> {
    if !pool.is_present() {
        if pools.len() > 1 {
            route.refuse(
                cx.report,
                "with several pools, a route needs the key `pool`",
            );
        }
        return Some(0);
    }
    let name = pool.value.as_deref().filter(|_| !pools.is_empty())?.trim();
    let found = pools.binary_search(&name).ok();
    if found.is_none() {
        let meant = (!cx.report.is_full()).then(|| suggest::closest(name, pools.iter().copied()));
        let advice = match meant.flatten() {
            Some(meant) => format!("; did you mean `{meant}`?"),
            None if pools.len() <= 10 => {
                format!("; expected {}", suggest::one_of(pools.iter().copied()))
            }
            None => String::new(),
        };
        pool.refuse(cx.report, format_args!("unknown pool `{name}`{advice}"));
    }
    found
}

fn edits(field: &Field<file::HeaderEdits>, cx: &mut Context) -> Option<HeaderEdits> {
    let table = field.value.as_ref()?;
    let mut edits = HeaderEdits::default();
    for (name, value) in headers::named("set", &table.set, cx) {
        match &value.value {
            Some(text) if name == HOST => {
                let host = cx.check(value, HostField::parse(text.to_str().unwrap_or_default()));
                edits.set.extend(host.map(|host| (HOST, host.0)));
            }
            value => edits.set.extend(value.clone().map(|value| (name, value))),
        }
    }
    for entry in table.remove.entries() {
        let Some(EditableField(name)) = &entry.value else {
            continue;
        };
        if name == HOST {
            entry.refuse(cx.report, "`Host` cannot be removed, though it may be set");
        } else if edits.set.iter().any(|(set, _)| set == name) {
            entry.refuse(
                cx.report,
                format_args!("`{name}` is both set and removed; `set` alone replaces it"),
            );
        } else if !edits.remove.contains(name) {
            edits.remove.push(name.clone());
        }
    }
    Some(edits)
}
