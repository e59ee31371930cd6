//! Tables of headers, and a route's edits.

use http::HeaderName;
use http::header::HOST;

use super::context::Context;
use crate::config::syntax::{Computable, EditableHeader, Field, HostHeader, Map, Text, routes};
use crate::config::{ComputedHeader, HeaderEdits};

pub fn edits(field: &Field<routes::HeaderEdits>, cx: &mut Context) -> Option<HeaderEdits> {
    let table = field.value.as_ref()?;
    let mut edits = HeaderEdits::default();
    let (set, add) = (named("set", &table.set, cx), named("add", &table.add, cx));
    let is_set = |name: &HeaderName| set.iter().any(|(set, _)| set == name);
    let entries =
        (set.iter().map(|entry| (entry, true))).chain(add.iter().map(|entry| (entry, false)));
    for ((name, field), replaces) in entries {
        match &field.value {
            _ if name == HOST && !replaces => {
                field.refuse(
                    cx.report,
                    "a request has one `Host`, so it may be set but not added",
                );
            }
            Some(Computable::Literal(text)) if name == HOST => {
                let host = cx.check(field, HostHeader::parse(text.to_str().unwrap_or_default()));
                edits.set.extend(host.map(|host| (HOST, host.0)));
            }
            Some(Computable::Literal(text)) if replaces => {
                edits.set.push((name.clone(), text.clone()))
            }
            Some(Computable::Literal(text)) => edits.add.push((name.clone(), text.clone())),
            Some(Computable::Computed(value)) => {
                cx.note_uses(value.sources());
                let (name, value) = (name.clone(), value.clone());
                edits.computed.push(ComputedHeader {
                    name,
                    value,
                    replaces,
                });
            }
            None => {}
        }
    }
    for entry in table.remove.entries() {
        let Some(EditableHeader(name)) = &entry.value else {
            continue;
        };
        if name == HOST {
            entry.refuse(cx.report, "`Host` cannot be removed, though it may be set");
        } else if is_set(name) {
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

/// The entries of the table `key` whose names are valid, each name once.
pub fn named<'a, T, const MAX: usize>(
    key: &str,
    table: &'a Field<Map<T, MAX>>,
    cx: &mut Context,
) -> Vec<(HeaderName, &'a Field<T>)> {
    let mut entries = Vec::new();
    for (written, value) in table.entries() {
        match EditableHeader::parse(written.get_ref()) {
            Err(message) => (cx.report).add(written.span(), format_args!("`{key}`: {message}")),
            Ok(name) if entries.iter().any(|(other, _)| *other == name.0) => cx.report.add(
                written.span(),
                format_args!(
                    "`{}` is set twice; header names are not case-sensitive",
                    name.0
                ),
            ),
            Ok(name) => entries.push((name.0, value)),
        }
    }
    entries
}
