//! A whole value: a source, or a table that refines or joins sources.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use http::HeaderMap;
use http::header::{HOST, SET_COOKIE};

use super::request::Request;
use super::response::issued;
use super::source::{Read, Source};
use super::template::Template;
use super::transform::Transform;
use crate::placement::Algorithm;

/// `Display` gives it as the config would.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Source(Source),
    /// Never a source with nothing done to it.
    Table(Arc<Table>),
}

#[derive(Debug, PartialEq)]
pub struct Table {
    input: Input,
    transform: Transform,
}

#[derive(Debug, PartialEq)]
pub enum Input {
    Source(Source),
    Template(Template),
}

impl Value {
    pub fn new(input: Input, transform: Transform) -> Self {
        match input {
            Input::Source(source) if transform.is_empty() => Self::Source(source),
            input => Self::Table(Arc::new(Table { input, transform })),
        }
    }

    /// For anything but a key, `algorithm` is the default one.
    #[inline]
    pub fn read<'a>(&self, request: &Request<'a>, algorithm: Algorithm) -> Read<'a> {
        match self {
            Self::Source(source) => source.read(request, algorithm),
            Self::Table(table) => table.read(request, algorithm),
        }
    }

    /// Where it comes from; `None` for a template.
    pub fn source(&self) -> Option<&Source> {
        match self {
            Self::Source(source) => Some(source),
            Self::Table(table) => match &table.input {
                Input::Source(source) => Some(source),
                Input::Template(_) => None,
            },
        }
    }

    /// Its source, or those of its template.
    pub fn sources(&self) -> impl Iterator<Item = &Source> {
        let template = self.table().and_then(|table| match &table.input {
            Input::Source(_) => None,
            Input::Template(template) => Some(template),
        });
        (self.source().into_iter()).chain(template.into_iter().flat_map(Template::sources))
    }

    pub fn transform(&self) -> Option<&Transform> {
        self.table().map(|table| &table.transform)
    }

    /// Whether any part of it is a token's claim, which a client can make up.
    pub fn reads_a_claim(&self) -> bool {
        self.transform()
            .is_some_and(|transform| transform.claim.is_some())
            || self
                .sources()
                .any(|source| matches!(source, Source::Jwt(_)))
    }

    /// Whether it only stands in for a user, as `ip` and `network` do, alone or in a template.
    pub fn is_address(&self) -> bool {
        self.sources().any(Source::is_address)
    }

    /// Whether a response can issue it, in a cookie or a header of the same name.
    pub fn is_issuable(&self) -> bool {
        match self.source() {
            Some(Source::Header(name)) => name != HOST,
            source => matches!(source, Some(Source::Cookie(_))),
        }
    }

    /// Whether a response has the kind of header that could issue it. This is far cheaper to ask.
    #[inline]
    pub fn is_named_in(&self, headers: &HeaderMap) -> bool {
        match self.source() {
            Some(Source::Header(name)) => headers.keys().any(|present| present == name),
            Some(Source::Cookie(_)) => headers.keys().any(|present| present == SET_COOKIE),
            _ => false,
        }
    }

    /// The keys that a response's headers issue, each as the returning request will give it.
    pub fn issued<'a>(
        &'a self,
        algorithm: Algorithm,
        headers: &'a HeaderMap,
        now: SystemTime,
    ) -> impl Iterator<Item = Cow<'a, [u8]>> {
        let source = self.source().filter(|_| self.is_issuable());
        issued(source, self.transform(), algorithm, headers, now)
    }

    fn table(&self) -> Option<&Table> {
        match self {
            Self::Source(_) => None,
            Self::Table(table) => Some(table),
        }
    }
}

impl Table {
    #[inline(never)]
    fn read<'a>(&self, request: &Request<'a>, algorithm: Algorithm) -> Read<'a> {
        let bytes = match &self.input {
            Input::Source(source) => source.read(request, algorithm)?,
            Input::Template(template) => template.read(request, algorithm)?,
        };
        Ok(bytes.and_then(|bytes| self.transform.apply(bytes)))
    }
}

/// A source alone, as on the command line.
impl FromStr for Value {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self::Source)
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = match self {
            Self::Source(source) => return source.fmt(f),
            Self::Table(table) => table,
        };
        let (key, text) = match &table.input {
            Input::Source(source) => ("from", source.to_string()),
            Input::Template(template) => ("template", template.to_string()),
        };
        write!(f, "{{ {key} = {text:?}{} }}", table.transform)
    }
}
