//! Settings that are switched on by `true`, or by their details.

use serde_json::{Value as Json, json};
use toml::de::{DeTable, DeValue};

use super::reader::{Field, Node, Reader, Value};

/// `false`, `true`, or `true` with details.
pub enum Switch<T> {
    Off,
    On,
    With(T),
}

impl<T: Value> Value for Switch<T> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        let flag = match node.get_ref().is_table() {
            true => None,
            false => reader
                .scalar(node, "`true` or `false`")?
                .trim()
                .to_ascii_lowercase()
                .parse()
                .ok(),
        };
        match flag {
            Some(true) => Some(Self::On),
            Some(false) => Some(Self::Off),
            None => T::read(node, reader).map(Self::With),
        }
    }

    fn schema() -> Json {
        json!({"anyOf": [bool::schema(), T::schema()]})
    }
}

/// `false`, a table, or `true` for that table with its defaults.
pub struct Toggle<T>(pub Option<T>);

impl<T: Value> Value for Toggle<T> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        if node.get_ref().is_table() {
            return T::read(node, reader).map(|table| Self(Some(table)));
        }
        match bool::read(node, reader)? {
            true => Self::read(
                &Node::new(node.span(), DeValue::Table(DeTable::new())),
                reader,
            ),
            false => Some(Self(None)),
        }
    }

    fn schema() -> Json {
        Switch::<T>::schema()
    }
}

impl<T> Toggle<T> {
    /// The table, if it is valid and switched on.
    pub fn enabled(field: &Field<Self>) -> Option<&T> {
        field.value.as_ref()?.0.as_ref()
    }
}
