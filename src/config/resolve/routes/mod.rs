//! Routes: what each one takes, and what it does.

mod action;
mod conditions;
mod reach;

use super::context::{Context, all, distinct};
use super::headers;
use crate::config::syntax::{Field, file, routes};
use crate::config::{Action, Pool, RateLimit, Route};
use crate::value::{Rewrite, Value};

/// `pools` has an entry for each of the file's, which is `None` if that pool is invalid.
pub fn routes(file: &file::File, pools: &[Option<Pool>], cx: &mut Context) -> Option<Vec<Route>> {
    let tables = file.pools.entries();
    if file.routes.has_no_entries() {
        let last = tables
            .iter()
            .map(|(name, _)| name.span())
            .max_by_key(|span| span.start);
        if tables.len() > 1 {
            (cx.report).add(
                last,
                "with several pools, [[routes]] must say which requests go to each",
            );
        }
        return Some(vec![Route::to_pool(0)]);
    }
    let pools = action::Pools {
        names: tables
            .iter()
            .map(|(name, _)| name.get_ref().as_str())
            .collect(),
        pools,
    };
    let entries = file.routes.entries();
    let scopes: Vec<_> = (entries.iter())
        .map(|entry| conditions::scope(entry.value.as_ref()?, file, cx))
        .collect();
    reach::check(entries, &scopes, cx);
    let routes = entries.iter().zip(scopes);
    all(routes.map(|(entry, scope)| route(entry, scope, &pools, cx)))
}

fn route(
    entry: &Field<routes::Route>,
    scope: Option<conditions::Scope>,
    pools: &action::Pools,
    cx: &mut Context,
) -> Option<Route> {
    let table = entry.value.as_ref()?;
    cx.note_uses(table.key.values().flat_map(Value::sources));
    let key = table.key.is_present().then(|| distinct(table.key.values()));
    let action = action::action(entry, key.as_deref(), pools, cx);
    if let Some(action) = &action {
        check_unused(table, action, cx);
    }
    if table.restore_path.value == Some(true) && table.strip_path.value == Some(false) {
        let message =
            "`restore_path` needs `strip_path = true`, because it puts back the stripped prefix";
        table.restore_path.refuse(cx.report, message);
    }
    let rewrite = table
        .rewrite
        .value
        .as_ref()
        .and_then(|table| rewrite(table, cx));
    let rate_limit = (table.rate_limit.value.as_ref()).and_then(|table| rate_limit(table, cx));
    let request_headers = headers::edits(&table.request_headers, cx);
    let response_headers = headers::edits(&table.response_headers, cx);
    let scope = scope?;
    let route = Route {
        hosts: scope.hosts,
        paths: scope.paths,
        listeners: scope.listeners,
        when: scope.when,
        action: action?,
        rate_limit,
        strip_path: table.strip_path.value?,
        restore_path: table.restore_path.value?,
        rewrite,
        request_headers: request_headers?,
        response_headers: response_headers?,
        compress: table.compress.value?,
        key,
        connect_timeout: table.connect_timeout.value.as_ref().map(|time| time.0),
        response_timeout: table
            .response_timeout
            .value
            .as_ref()
            .map(|time| time.duration()),
        stream_timeout: table
            .stream_timeout
            .value
            .as_ref()
            .map(|time| time.duration()),
        max_body_size: (table.max_body_size.value.as_ref())
            .map(|limit| limit.0.as_ref().map_or(u64::MAX, |size| size.0)),
    };
    Some(route)
}

fn rewrite(table: &routes::Rewrite, cx: &mut Context) -> Option<Rewrite> {
    let rewrite = Rewrite::new(table.r#match.value.clone()?, &table.to.value.as_ref()?.0);
    let rewrite = cx.check(&table.to, rewrite.map_err(|error| format!("`to`: {error}")))?;
    cx.note_uses(rewrite.sources());
    Some(rewrite)
}

fn rate_limit(table: &routes::RateLimit, cx: &mut Context) -> Option<RateLimit> {
    cx.note_uses(table.by.values().flat_map(Value::sources));
    let rate = table.rate.value.as_ref()?;
    let burst = table.burst.value.map_or(rate.count, |burst| burst.0);
    if f64::from(burst) / rate.per_second() > RateLimit::MAX_REFILL.as_secs_f64() {
        let message = "at this `rate`, `burst` would take more than 400 days to refill";
        table.burst.refuse(cx.report, message);
    }
    Some(RateLimit {
        by: distinct(table.by.values()),
        rate: rate.per_second(),
        burst,
    })
}

/// Refuses what only matters on the way to an upstream, on a route that answers by itself.
fn check_unused(table: &routes::Route, action: &Action, cx: &mut Context) {
    let (name, edits_the_path) = match action {
        Action::Pool(_) | Action::Split(_) => return,
        Action::Redirect(_) => ("redirect", true),
        Action::Respond(_) => ("respond", false),
    };
    let settings = [
        ("strip_path", &table.strip_path.span),
        ("rewrite", &table.rewrite.span),
        ("restore_path", &table.restore_path.span),
        ("request_headers", &table.request_headers.span),
        ("key", &table.key.span),
        ("connect_timeout", &table.connect_timeout.span),
        ("response_timeout", &table.response_timeout.span),
        ("stream_timeout", &table.stream_timeout.span),
        ("max_body_size", &table.max_body_size.span),
    ];
    for (key, span) in &settings[if edits_the_path { 2 } else { 0 }..] {
        if span.is_some() {
            let message = format!(
                "`{key}` has no effect, since a route with `{name}` sends nothing to an upstream"
            );
            cx.report.add((*span).clone(), message);
        }
    }
}
