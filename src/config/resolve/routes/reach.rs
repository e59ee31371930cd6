//! Finds the routes that an earlier one leaves no request for.

use std::collections::HashMap;

use super::conditions::Scope;
use crate::config::HostPattern;
use crate::config::resolve::context::Context;
use crate::config::syntax::routes::MAX_PAIRS;
use crate::config::syntax::{Field, routes};

/// For one host and path. A request tries them one by one.
const MAX_CONDITIONAL: usize = 1000;

/// The routes so far for one host and path.
#[derive(Default)]
struct Rank<'a> {
    has_plain: bool,
    conditional: Vec<&'a Scope>,
}

/// `scopes` is beside `entries`.
pub fn check(entries: &[Field<routes::Route>], scopes: &[Option<Scope>], cx: &mut Context) {
    let mut ranks: HashMap<(Option<&HostPattern>, &str), Rank> = HashMap::new();
    let (mut pairs, mut comparisons) = (0, 0);
    for (entry, scope) in entries.iter().zip(scopes) {
        let (Some(table), Some(scope)) = (&entry.value, scope) else {
            continue;
        };
        let place = [&table.path.span, &table.host.span, &entry.span];
        let place = place.into_iter().find_map(Clone::clone);
        pairs += scope.hosts.len().max(1) * scope.paths.len();
        if pairs > MAX_PAIRS {
            let message = format!(
                "the routes together have more than the limit of {MAX_PAIRS} combinations of a host and a path"
            );
            return cx.report.add(place, message);
        }
        let is_plain = scope.when.is_empty() && scope.listeners.is_empty();
        let (mut duplicate, mut is_shadowed) = (None, !is_plain);
        for (host, path) in pairs_of(scope) {
            let rank = ranks.entry((host, path)).or_default();
            if is_plain {
                duplicate = duplicate.or(rank.has_plain.then_some((host, path)));
                rank.has_plain = true;
                continue;
            }
            if rank.conditional.len() == MAX_CONDITIONAL {
                let message = format!(
                    "more than the limit of {MAX_CONDITIONAL} routes with `when` or `listener` share a host and a path"
                );
                return cx.report.add(place, message);
            }
            comparisons += if is_shadowed {
                rank.conditional.len()
            } else {
                0
            };
            // This check is only a help, so its work is capped.
            is_shadowed = is_shadowed
                && comparisons < 1_000_000
                && rank
                    .conditional
                    .iter()
                    .any(|earlier| covers(earlier, scope));
            rank.conditional.push(scope);
        }
        if let Some((host, path)) = duplicate {
            let host = host.map_or("any host".into(), |host| format!("`{host}`"));
            let path = if path.is_empty() { "/" } else { path };
            let message =
                format!("duplicate route: an earlier one also matches {host} and path `{path}`");
            cx.report.add(place, message);
        } else if is_shadowed {
            cx.report.add(
                table.when.span.clone().or(table.listener.span.clone()),
                "this route can never match, since an earlier one takes all of its requests; put the more specific route first",
            );
        }
    }
}

fn pairs_of(scope: &Scope) -> impl Iterator<Item = (Option<&HostPattern>, &str)> {
    let hosts = scope
        .hosts
        .iter()
        .map(Some)
        .chain(scope.hosts.is_empty().then_some(None));
    hosts.flat_map(|host| scope.paths.iter().map(move |path| (host, path.as_str())))
}

/// Whether the conditions of `wide` are sure to hold wherever those of `narrow` do.
fn covers(wide: &Scope, narrow: &Scope) -> bool {
    let has_listeners = wide.listeners.is_empty()
        || !narrow.listeners.is_empty()
            && narrow
                .listeners
                .iter()
                .all(|name| wide.listeners.contains(name));
    has_listeners
        && (wide.when.iter()).all(|wide| narrow.when.iter().any(|narrow| narrow.implies(wide)))
}
