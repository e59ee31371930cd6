//! What is wrong with a configuration, or surely not meant, and where.

use std::fmt;
use std::path::Path;

use serde::Serialize;

use super::redact;
use super::text::Span;
use crate::printable;

/// Every error found in one configuration, in file order. Never empty.
///
/// `Display` gives the report for people, and `Serialize` the list for programs.
#[derive(Clone, Debug, Serialize)]
#[serde(transparent)]
pub struct Errors(Vec<Diagnostic>);

/// What is valid, but surely not what was meant, in file order.
///
/// Any two are equal, since a warning that moves to another line changes no setting.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(transparent)]
pub struct Warnings(Vec<Diagnostic>);

/// One error or warning. No part of it holds a secret or a control character.
#[derive(Clone, Debug, Serialize)]
pub struct Diagnostic {
    pub file: String,
    /// From 1. `None` for one about the whole file.
    pub line: Option<usize>,
    /// From 1, in characters.
    pub column: Option<usize>,
    pub message: String,
    #[serde(skip)]
    excerpt: Option<Excerpt>,
}

/// Errors as they are found, before they are sorted and located.
#[derive(Default)]
pub struct Report {
    found: Vec<Finding>,
    warnings: Vec<Finding>,
    /// Values that may be secrets under a wrong name.
    hidden: Vec<Span>,
    unlisted: usize,
}

type Finding = (Option<Span>, String);

/// More errors than this are counted but not listed.
pub(super) const MAX_LISTED: usize = 200;

impl Errors {
    pub fn list(&self) -> &[Diagnostic] {
        &self.0
    }

    pub(super) fn of_file(path: &Path, message: impl fmt::Display) -> Self {
        Self(vec![Diagnostic::of_file(path, &message.to_string())])
    }
}

impl fmt::Display for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_report(f, "error", &self.0)
    }
}

impl std::error::Error for Errors {}

impl Warnings {
    pub fn list(&self) -> &[Diagnostic] {
        &self.0
    }
}

impl fmt::Display for Warnings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_report(f, "warning", &self.0)
    }
}

impl PartialEq for Warnings {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

fn write_report(f: &mut fmt::Formatter<'_>, label: &str, list: &[Diagnostic]) -> fmt::Result {
    for (index, diagnostic) in list.iter().enumerate() {
        let gap = if index == 0 { "" } else { "\n\n" };
        write!(f, "{gap}{label}: {diagnostic}")?;
        if let (
            Some(line),
            Some(Excerpt {
                text,
                indent,
                marked,
            }),
        ) = (diagnostic.line, &diagnostic.excerpt)
        {
            let (indent, marks) = (" ".repeat(*indent), "^".repeat(*marked));
            write!(f, "\n{line:>6} | {text}\n       | {indent}{marks}")?;
        }
    }
    Ok(())
}

/// One line, for logs: `file:line:column: message`.
impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file)?;
        if let (Some(line), Some(column)) = (self.line, self.column) {
            write!(f, ":{line}:{column}")?;
        }
        write!(f, ": {}", self.message)
    }
}

impl Report {
    pub(super) fn add(&mut self, span: impl Into<Option<Span>>, message: impl fmt::Display) {
        if self.found.len() < MAX_LISTED {
            self.found.push((span.into(), message.to_string()));
        } else {
            self.unlisted += 1;
        }
    }

    pub(super) fn warn(&mut self, span: impl Into<Option<Span>>, message: impl fmt::Display) {
        if self.warnings.len() < MAX_LISTED {
            self.warnings.push((span.into(), message.to_string()));
        }
    }

    /// Keeps `span` out of every excerpt.
    pub(super) fn hide(&mut self, span: Span) {
        self.hidden.push(span);
    }

    /// Drops the errors that have no place, or whose place `keep` refuses.
    pub(super) fn retain(&mut self, keep: impl Fn(&Span) -> bool) {
        self.found
            .retain(|(span, _)| span.as_ref().is_some_and(&keep));
        self.unlisted = 0;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.found.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.found.len() >= MAX_LISTED
    }

    pub(super) fn into_errors(self, path: &Path, text: &str) -> Errors {
        let mut errors = locate(self.found, self.hidden, path, text);
        if self.unlisted > 0 {
            let message = format!("and at least {} more errors", self.unlisted);
            errors.push(Diagnostic::of_file(path, &message));
        }
        Errors(errors)
    }

    pub(super) fn into_warnings(self, path: &Path, text: &str) -> Warnings {
        match self.warnings.is_empty() {
            true => Warnings::default(),
            false => Warnings(locate(self.warnings, self.hidden, path, text)),
        }
    }
}

fn locate(mut found: Vec<Finding>, hidden: Vec<Span>, path: &Path, text: &str) -> Vec<Diagnostic> {
    found.sort_by_key(|(span, _)| span.as_ref().map_or(usize::MAX, |span| span.start));
    found.dedup();
    let shown = redact::mask(text, hidden);
    let mut cursor = Cursor::default();
    let locate = |(span, message): &Finding| {
        let mut diagnostic = Diagnostic::of_file(path, message);
        if let Some(span) = span {
            let start = text.floor_char_boundary(span.start);
            let end = text.floor_char_boundary(span.end).max(start);
            cursor.advance(text, start);
            let marked = text[start..end].chars().take(EXCERPT_WIDTH).count();
            diagnostic.line = Some(cursor.line + 1);
            diagnostic.column = Some(cursor.column + 1);
            diagnostic.excerpt = Some(Excerpt::new(&shown, &cursor, marked));
        }
        diagnostic
    };
    found.iter().map(locate).collect()
}

impl Diagnostic {
    fn of_file(path: &Path, message: &str) -> Self {
        let mut shown = escape(message.chars().take(MAX_MESSAGE));
        if message.chars().nth(MAX_MESSAGE).is_some() {
            shown.push('…');
        }
        Self {
            file: escape(path.to_string_lossy().chars()),
            line: None,
            column: None,
            message: shown,
            excerpt: None,
        }
    }
}

const MAX_MESSAGE: usize = 1000;
const EXCERPT_WIDTH: usize = 200;

/// A position in the text that only moves forward. All counts are from 0.
#[derive(Default)]
struct Cursor {
    byte: usize,
    character: usize,
    line: usize,
    column: usize,
}

impl Cursor {
    fn advance(&mut self, text: &str, to: usize) {
        for c in text[self.byte..to].chars() {
            self.character += 1;
            (self.line, self.column) = match c {
                '\n' => (self.line + 1, 0),
                _ => (self.line, self.column + 1),
            };
        }
        self.byte = to;
    }
}

/// The line with the error, cut to the part around the error if it is long.
#[derive(Clone, Debug)]
struct Excerpt {
    text: String,
    /// This and the next are in a terminal's columns.
    indent: usize,
    marked: usize,
}

impl Excerpt {
    fn new(shown: &[char], at: &Cursor, marked: usize) -> Self {
        let lead = at.column.min(EXCERPT_WIDTH);
        let line = shown[at.character - lead..].iter().copied();
        let mut line = line.take_while(|&c| c != '\n');
        let mut text: Vec<char> = line.by_ref().take(lead + EXCERPT_WIDTH).collect();
        if text.len() == lead + EXCERPT_WIDTH && line.next().is_some() {
            text.push('…');
        }
        if lead < at.column {
            text[0] = '…';
        }
        text.pop_if(|c| *c == '\r');
        let width =
            |skip, take| printable::width(&escape(text.iter().copied().skip(skip).take(take)));
        Self {
            indent: width(0, lead),
            marked: width(lead, marked).max(1),
            text: escape(text.iter().copied()),
        }
    }
}

/// Keeps a file's text from steering the terminal or forging a log line.
fn escape(text: impl Iterator<Item = char>) -> String {
    let text: String = text.map(|c| if c == '\t' { ' ' } else { c }).collect();
    printable::escape(&text).into_owned()
}
