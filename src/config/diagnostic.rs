//! What is wrong with a configuration, and where.

use std::fmt;
use std::path::Path;

use serde::Serialize;

use super::redact;
use super::text::Span;

/// Every error found in one configuration, in file order. Never empty.
///
/// `Display` gives the report for people, and `Serialize` the list for programs.
#[derive(Clone, Debug, Serialize)]
#[serde(transparent)]
pub struct Errors(Vec<Diagnostic>);

/// One error. No part of it holds a secret or a control character.
#[derive(Clone, Debug, Serialize)]
pub struct Diagnostic {
    pub file: String,
    /// From 1. `None` for an error of the whole file.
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
    found: Vec<(Option<Span>, String)>,
    /// Values that may be secrets under a wrong name.
    hidden: Vec<Span>,
    unlisted: usize,
}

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
        for (index, error) in self.0.iter().enumerate() {
            let gap = if index == 0 { "" } else { "\n\n" };
            write!(f, "{gap}error: {error}")?;
            if let (Some(line), Some(excerpt)) = (error.line, &error.excerpt) {
                let (indent, marks) = (" ".repeat(excerpt.indent), "^".repeat(excerpt.marked));
                write!(
                    f,
                    "\n{line:>6} | {}\n       | {indent}{marks}",
                    excerpt.text
                )?;
            }
        }
        Ok(())
    }
}

impl std::error::Error for Errors {}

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

    pub(super) fn into_errors(mut self, path: &Path, text: &str) -> Errors {
        self.found
            .sort_by_key(|(span, _)| span.as_ref().map_or(usize::MAX, |span| span.start));
        self.found.dedup();
        let shown = redact::mask(text, self.hidden);
        let mut cursor = Cursor::default();
        let mut errors = Vec::new();
        for (span, message) in &self.found {
            let mut error = Diagnostic::of_file(path, message);
            if let Some(span) = span {
                let start = text.floor_char_boundary(span.start);
                let end = text.floor_char_boundary(span.end).max(start);
                cursor.advance(text, start);
                let marked = text[start..end].chars().take(EXCERPT_WIDTH).count();
                error.line = Some(cursor.line + 1);
                error.column = Some(cursor.column + 1);
                error.excerpt = Some(Excerpt::new(&shown, &cursor, marked));
            }
            errors.push(error);
        }
        if self.unlisted > 0 {
            let message = format!("and at least {} more errors", self.unlisted);
            errors.push(Diagnostic::of_file(path, &message));
        }
        Errors(errors)
    }
}

impl Diagnostic {
    fn of_file(path: &Path, message: &str) -> Self {
        let mut shown: String = message.chars().take(MAX_MESSAGE).map(printable).collect();
        if message.chars().nth(MAX_MESSAGE).is_some() {
            shown.push('…');
        }
        Self {
            file: path.to_string_lossy().chars().map(printable).collect(),
            line: None,
            column: None,
            message: shown,
            excerpt: None,
        }
    }
}

const MAX_MESSAGE: usize = 1000;
const EXCERPT_WIDTH: usize = 200;

/// A place in the text that only moves forward. All counts are from 0.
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

/// The line at fault, cut to the part around the error if it is long.
#[derive(Clone, Debug)]
struct Excerpt {
    text: String,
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
        Self {
            indent: lead,
            marked: marked.min(text.len().saturating_sub(lead)).max(1),
            text: text.into_iter().map(printable).collect(),
        }
    }
}

/// Keeps a file's text from steering the terminal or forging a log line.
fn printable(c: char) -> char {
    match c {
        '\t' => ' ',
        '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => char::REPLACEMENT_CHARACTER,
        _ if c.is_control() => char::REPLACEMENT_CHARACTER,
        _ => c,
    }
}
