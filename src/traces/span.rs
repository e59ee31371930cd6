//! One timed operation, as plain data.
#![cfg_attr(not(feature = "otlp"), allow(dead_code))]

use std::time::SystemTime;

use super::context::Context;

/// Clients choose most text, so this bounds what a queued span holds.
const MAX_TEXT: usize = 512;

#[derive(Clone, Copy)]
pub enum Kind {
    Server,
    Client,
}

pub struct Span {
    pub name: String,
    pub(super) kind: Kind,
    pub(super) context: Context,
    pub(super) parent: Option<u64>,
    pub(super) start: SystemTime,
    pub(super) end: SystemTime,
    pub(super) attributes: Vec<(&'static str, Attribute)>,
    pub(super) is_error: bool,
}

pub(super) enum Attribute {
    Text(String),
    Number(i64),
}

impl Span {
    pub fn start(name: &str, kind: Kind, context: Context, parent: Option<Context>) -> Self {
        let now = SystemTime::now();
        Self {
            name: name.to_owned(),
            kind,
            context,
            parent: parent.map(|parent| parent.span),
            start: now,
            end: now,
            attributes: Vec::with_capacity(12),
            is_error: false,
        }
    }

    pub fn text(&mut self, name: &'static str, text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        let text = String::from_utf8_lossy(&text[..text.len().min(MAX_TEXT)]);
        self.set(name, Attribute::Text(text.into_owned()));
    }

    pub fn number(&mut self, name: &'static str, number: impl Into<i64>) {
        self.set(name, Attribute::Number(number.into()));
    }

    /// `kind` is one of a few fixed words, or a status code.
    pub fn fail(&mut self, kind: &str) {
        self.is_error = true;
        self.text("error.type", kind);
    }

    fn set(&mut self, name: &'static str, value: Attribute) {
        self.attributes.retain(|(earlier, _)| *earlier != name);
        self.attributes.push((name, value));
    }
}
