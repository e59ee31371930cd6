//! Tables of headers.

use http::HeaderName;

use super::Context;
use crate::config::syntax::{EditableField, Field, Map, Text};

/// The entries of the table `key` whose names are valid, each name once.
pub fn named<'a, T, const MAX: usize>(
    key: &str,
    table: &'a Field<Map<T, MAX>>,
    cx: &mut Context,
) -> Vec<(HeaderName, &'a Field<T>)> {
    let mut entries = Vec::new();
    for (written, value) in table.value.iter().flat_map(|table| &table.0) {
        match EditableField::parse(written.get_ref()) {
            Err(message) => (cx.report).add(written.span(), format_args!("`{key}`: {message}")),
            Ok(name) if entries.iter().any(|(other, _)| *other == name.0) => cx.report.add(
                written.span(),
                format_args!("`{}` is set twice; names ignore case", name.0),
            ),
            Ok(name) => entries.push((name.0, value)),
        }
    }
    entries
}
