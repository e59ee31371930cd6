//! The whole document: TOML's own errors, then ours.

use serde_json::{Value as Json, json};
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml_parser::parser::{RecursionGuard, parse_document};
use toml_parser::{Expected, ParseError, Source};

use super::file::{File, home_of};
use super::reader::{Reader, Value};
use crate::config::diagnostic::{MAX_LISTED, Report};
use crate::config::env::Env;
use crate::config::text::Span;

/// Reads every value that can be read. If `text` is not TOML, the error holds a best guess.
pub fn read(text: &str, env: Env, report: &mut Report) -> Result<Box<File>, Box<File>> {
    let (table, errors) = parse(text);
    let root = Spanned::new(0..0, DeValue::Table(table));
    let file = File::read(
        &root,
        &mut Reader::new(env, !errors.is_empty(), home_of, report),
    );
    let file = Box::new(file.expect("the root is a table"));
    if errors.is_empty() {
        return Ok(file);
    }
    report_syntax(text, errors, report);
    Err(file)
}

/// The JSON Schema of a config file.
pub fn schema() -> Json {
    let mut schema = File::schema();
    schema["$schema"] = json!("http://json-schema.org/draft-07/schema#");
    schema["title"] = json!("ringway configuration");
    schema
}

/// Recovery keeps an error for every bad token, which in a large file of junk is too much memory.
const RECOVERY_LIMIT: usize = 256 << 10;

/// The `toml` crate's own limit.
const MAX_NESTING: u32 = 80;

type SyntaxError = (Span, String);

fn parse(text: &str) -> (DeTable<'_>, Vec<SyntaxError>) {
    let located = |error: toml::de::Error| (error.span().unwrap_or(0..0), error.message().into());
    if text.len() <= RECOVERY_LIMIT {
        let (table, errors) = DeTable::parse_recoverable(text);
        return (
            table.into_inner(),
            errors.into_iter().map(located).collect(),
        );
    }
    match check_grammar(text).and_then(|()| DeTable::parse(text).map_err(located)) {
        Ok(table) => (table.into_inner(), Vec::new()),
        Err(first) => (DeTable::new(), vec![first]),
    }
}

/// Finds the first error without building any table. `toml` goes on building past an error, where
/// [`check_size`](super::check_size) could not count what that would cost.
fn check_grammar(text: &str) -> Result<(), SyntaxError> {
    let tokens = Source::new(text).lex().into_vec();
    let mut first: Option<ParseError> = None;
    parse_document(
        &tokens,
        &mut RecursionGuard::new(&mut (), MAX_NESTING),
        &mut first,
    );
    let Some(error) = first else {
        return Ok(());
    };
    let expected = error.expected().unwrap_or_default().iter();
    let expected = Vec::from_iter(expected.filter_map(|expected| match *expected {
        Expected::Literal("\n") => Some("newline".to_owned()),
        Expected::Literal(text) => Some(format!("`{text}`")),
        Expected::Description(text) => Some(text.to_owned()),
        _ => None,
    }));
    let message = match expected.is_empty() {
        true => error.description().to_owned(),
        false => format!("{}, expected {}", error.description(), expected.join(", ")),
    };
    let span = error.unexpected().map(|span| span.start()..span.end());
    Err((span.unwrap_or(0..0), message))
}

fn report_syntax(text: &str, mut errors: Vec<SyntaxError>, report: &mut Report) {
    errors.sort_by_key(|(span, _)| span.start);
    // A line's later errors only follow from its first.
    let mut broken: Vec<(Span, Span, String)> = Vec::new();
    for (span, message) in errors {
        if broken.len() <= MAX_LISTED
            && broken.last().is_none_or(|(line, ..)| span.start > line.end)
        {
            broken.push((line_around(text, span.start), span, message));
        }
    }
    // Past a broken bracket, keys may have landed in the wrong table, and their errors mislead.
    let structural = |line: &Span| {
        !text[line.clone()].contains('=') || text[line.clone()].contains(['[', ']', '{', '}'])
    };
    let mut lines = broken.iter().map(|(line, ..)| line);
    let trusted = lines
        .find(|line| structural(line))
        .map_or(usize::MAX, |line| line.start);
    report.retain(|span| {
        span.end < trusted
            && !broken
                .iter()
                .any(|(line, ..)| span.start <= line.end && line.start <= span.end)
    });
    for (line, span, message) in broken {
        report.add(
            span,
            format!("invalid TOML: {message}{}", hint(&text[line])),
        );
    }
}

fn line_around(text: &str, at: usize) -> Span {
    let at = text.floor_char_boundary(at);
    let start = text[..at].rfind('\n').map_or(0, |newline| newline + 1);
    start
        ..text[at..]
            .find('\n')
            .map_or(text.len(), |newline| at + newline)
}

/// Names the causes that are hard to see.
fn hint(line: &str) -> &'static str {
    if line.contains(['“', '”', '‘', '’']) {
        "; the line has curly quotes, where TOML needs straight ones"
    } else if line.contains(['\u{a0}', '\u{202f}', '\u{3000}', '\u{200b}', '\u{feff}']) {
        "; the line has a no-break or invisible space, where TOML needs a plain one"
    } else if line.starts_with("```") {
        "; the line is a Markdown fence, which is not part of the config"
    } else if line.contains('\0') {
        "; the line has NUL bytes, as when UTF-16 is appended to UTF-8"
    } else if line.contains('\\') {
        "; a backslash starts an escape in \"double quotes\", but not in 'single quotes'"
    } else if line.contains(':') && !line.contains(['=', '"', '\'']) {
        "; TOML is written `key = value`, not `key: value`"
    } else {
        ""
    }
}
