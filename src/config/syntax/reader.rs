//! What a value in the file is, and the containers of values.

use std::borrow::Cow;
use std::fmt::Display;

use serde_json::{Value as Json, json};
use toml::Spanned;
use toml::de::DeValue;

use crate::config::diagnostic::Report;
use crate::config::env::{self, Env};
use crate::config::text::Span;

pub type Node<'i> = Spanned<DeValue<'i>>;

/// Something that can stand to the right of `=`.
pub trait Value: Sized {
    /// `None` only after reporting an error.
    fn read(node: &Node, reader: &mut Reader) -> Option<Self>;

    /// Accepts whatever `read` accepts.
    fn schema() -> Json;
}

/// A key's value and its place. A bad value has a place but no value, so that checks across
/// keys can still run, without blaming the same mistake twice.
pub struct Field<T> {
    /// `None` if it is invalid, or absent with no default.
    pub value: Option<T>,
    /// `None` if it is absent.
    pub span: Option<Span>,
    /// Absent, but an unknown key nearby was surely meant to be this one.
    pub(super) misspelt: bool,
}

/// A list of at most `MAX` values. One value alone means a list of one.
pub struct List<T, const MAX: usize>(pub Vec<Field<T>>);

/// A table whose keys are the user's own.
pub struct Map<T, const MAX: usize>(pub Vec<(Spanned<String>, Field<T>)>);

pub struct Reader<'a> {
    pub report: &'a mut Report,
    /// The key whose value is being read.
    pub key: &'static str,
    /// The text had syntax errors, so a key that seems absent may only be unreadable.
    pub partial: bool,
    /// Says where a key belongs that is under the wrong heading.
    pub home_of: fn(&str) -> Option<String>,
    env: Env<'a>,
    expanded: usize,
    /// How many regexes have been compiled.
    pub patterns: usize,
}

impl<'a> Reader<'a> {
    pub fn new(
        env: Env<'a>,
        partial: bool,
        home_of: fn(&str) -> Option<String>,
        report: &'a mut Report,
    ) -> Self {
        Self {
            report,
            key: "",
            partial,
            home_of,
            env,
            expanded: 0,
            patterns: 0,
        }
    }

    pub fn field<T: Value>(&mut self, node: &Node) -> Field<T> {
        Field {
            value: T::read(node, self),
            span: Some(node.span()),
            misspelt: false,
        }
    }

    /// The node's string, with variables expanded.
    pub fn string<'n>(&mut self, node: &'n Node, expected: &str) -> Option<Cow<'n, str>> {
        let Some(text) = node.get_ref().as_str() else {
            return self.mismatch(node, expected);
        };
        let expanded = env::expand(text, self.env, &mut self.expanded);
        self.check(node, expanded)
    }

    /// The text of a string, number or boolean. Taking either for the other lets a variable
    /// supply a number.
    pub fn scalar<'n>(&mut self, node: &'n Node, expected: &str) -> Option<Cow<'n, str>> {
        match node.get_ref() {
            DeValue::Integer(number) => match i128::from_str_radix(number.as_str(), number.radix())
            {
                Ok(number) => Some(number.to_string().into()),
                Err(_) => self.error(node, "the number is too large"),
            },
            DeValue::Float(number) => Some(number.as_str().into()),
            DeValue::Boolean(flag) => Some(flag.to_string().into()),
            _ => self.string(node, expected),
        }
    }

    pub fn check<T>(&mut self, node: &Node, result: Result<T, String>) -> Option<T> {
        result.map_or_else(|message| self.error(node, message), Some)
    }

    pub fn mismatch<T>(&mut self, node: &Node, expected: &str) -> Option<T> {
        let found = match node.get_ref() {
            DeValue::String(_) => "a string",
            DeValue::Integer(_) | DeValue::Float(_) => "a number",
            DeValue::Boolean(_) => "a boolean",
            DeValue::Datetime(_) => "a date or time",
            DeValue::Array(_) => "a list",
            DeValue::Table(_) => "a table",
        };
        self.error(node, format!("expected {expected}, found {found}"))
    }

    pub fn error<T>(&mut self, node: &Node, message: impl Display) -> Option<T> {
        self.report
            .add(node.span(), format_args!("`{}`: {message}", self.key));
        None
    }
}

impl<T> Field<T> {
    pub(super) fn absent(default: Option<T>) -> Self {
        Self {
            value: default,
            span: None,
            misspelt: false,
        }
    }

    /// Whether the user wrote the key, or tried to.
    pub fn is_present(&self) -> bool {
        self.span.is_some() || self.misspelt
    }

    /// Warns here, if the key is there.
    pub fn warn(&self, report: &mut Report, message: impl Display) {
        if let Some(span) = &self.span {
            report.warn(span.clone(), message);
        }
    }

    /// Reports `message` here, if the key is there.
    pub fn refuse(&self, report: &mut Report, message: impl Display) {
        if let Some(span) = &self.span {
            report.add(span.clone(), message);
        }
    }
}

impl<T, const MAX: usize> Field<List<T, MAX>> {
    /// The entries; none if the list is absent or invalid.
    pub fn entries(&self) -> &[Field<T>] {
        self.value.as_ref().map_or(&[], |list| &list.0)
    }

    /// The valid entries.
    pub fn values(&self) -> impl Iterator<Item = &T> + Clone {
        self.entries()
            .iter()
            .filter_map(|entry| entry.value.as_ref())
    }

    /// All entries, unless any is invalid.
    pub fn all_values(&self) -> Option<Vec<&T>> {
        let values = self.entries().iter().map(|entry| entry.value.as_ref());
        (self.value.is_some() || !self.is_present()).then(|| values.collect())?
    }

    /// Whether it is absent or `[]`, as opposed to filled or invalid.
    pub fn has_no_entries(&self) -> bool {
        self.value
            .as_ref()
            .map_or(!self.is_present(), |list| list.0.is_empty())
    }
}

impl<T, const MAX: usize> Field<Map<T, MAX>> {
    /// The entries, sorted by name; none if the table is absent or invalid.
    pub fn entries(&self) -> &[(Spanned<String>, Field<T>)] {
        self.value.as_ref().map_or(&[], |map| &map.0)
    }
}

impl<T: Value, const MAX: usize> Value for List<T, MAX> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        match node.get_ref().as_array() {
            Some(items) if items.len() > MAX => reader.error(node, too_many(items.len(), MAX)),
            Some(items) => Some(Self(items.iter().map(|item| reader.field(item)).collect())),
            None => Some(Self(vec![reader.field(node)])),
        }
    }

    fn schema() -> Json {
        json!({"anyOf": [{"type": "array", "items": T::schema(), "maxItems": MAX}, T::schema()]})
    }
}

impl<T: Value, const MAX: usize> Value for Map<T, MAX> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        let Some(table) = node.get_ref().as_table() else {
            return reader.mismatch(node, "a table of names");
        };
        if table.len() > MAX {
            return reader.error(node, too_many(table.len(), MAX));
        }
        let entries = table.iter().map(|(name, value)| {
            (
                Spanned::new(name.span(), name.get_ref().to_string()),
                reader.field(value),
            )
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort_by(|(a, _), (b, _)| a.cmp(b));
        Some(Self(entries))
    }

    fn schema() -> Json {
        json!({"type": "object", "additionalProperties": T::schema(), "maxProperties": MAX})
    }
}

pub(super) fn too_many(count: usize, limit: usize) -> String {
    format!("{count} entries are more than the limit of {limit}")
}
