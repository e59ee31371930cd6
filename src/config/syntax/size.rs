//! Counts a large file's entries before it is parsed.
//!
//! Parsing takes up to 200 times a file's size in memory. This pass reads only the tokens, and
//! takes the limits from the schema, so a file that is far past one costs little to refuse.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use serde_json::Value as Json;
use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::document::schema;
use super::file::MAX_UPSTREAMS;
use super::reader::too_many;
use super::routes::MAX_PAIRS;
use super::values::{MAX_PATTERNS, too_many_patterns};
use crate::config::diagnostic::Report;
use crate::config::text::Span;

/// A file up to this size is cheap to parse, which gives the better report.
const SMALL: usize = 256 << 10;
/// Keys and entries that belong nowhere.
const MAX_STRAYS: usize = 20_000;
/// Each costs the parser over 1 KiB, however little it holds.
const MAX_TABLES: usize = 1 << 18;
/// The parser refuses deeper nesting by itself.
const MAX_DEPTH: usize = 100;
const PATTERN_KEYS: [&str; 2] = ["match", "expect_body"];

pub fn check_size(text: &str, report: &mut Report) {
    // A regex costs far more than its text.
    let patterns = PATTERN_KEYS.map(|key| text.matches(key).count());
    if text.len() <= SMALL && patterns.iter().sum::<usize>() <= MAX_PATTERNS {
        return;
    }
    let schema = schema();
    let root = Place {
        id: 0,
        name: "",
        schema: &schema,
    };
    let mut tally = Tally::default();
    tally.scan(text, root);

    let mut counts: Vec<_> = tally.counts.into_values().collect();
    counts.sort_by_key(|count| count.span.start);
    for Count {
        name,
        entries,
        limit,
        span,
    } in &counts
    {
        if entries > limit {
            report.add(
                span.clone(),
                format_args!("`{name}`: {}", too_many(*entries, *limit)),
            );
        }
    }
    // Each host and each path is part of at least one pair.
    for (name, limit, owners) in [
        ("upstreams", MAX_UPSTREAMS, "pools"),
        ("host", MAX_PAIRS, "routes"),
        ("path", MAX_PAIRS, "routes"),
    ] {
        let mut total = 0;
        let mut lists = counts.iter().filter(|count| count.name == name);
        let past_total = lists.find(|count| {
            total += count.entries;
            total > limit
        });
        if let (Some(count), true) = (past_total, report.is_empty()) {
            let noun = name.trim_end_matches('s');
            let message =
                format!("the {owners} together have more than the limit of {limit} {noun}s");
            report.add(count.span.clone(), message);
        }
    }
    if let Some(span) = tally.patterns.get(MAX_PATTERNS) {
        report.add(span.clone(), too_many_patterns());
    }
    if tally.strays > MAX_STRAYS && report.is_empty() {
        let message = format!(
            "this is the first of {} unknown settings or misplaced entries",
            tally.strays
        );
        report.add(tally.first_stray, message);
    }
    if tally.tables.len() > MAX_TABLES && report.is_empty() {
        let message = format!(
            "the file has more than the limit of {MAX_TABLES} tables, inline ones included"
        );
        report.add(None, message);
    }
}

/// A key or an entry of the file.
#[derive(Clone, Copy)]
struct Place<'a> {
    /// A hash of the way there.
    id: u64,
    name: &'a str,
    /// Null where nothing belongs.
    schema: &'a Json,
}

#[derive(Default)]
struct Tally<'a> {
    /// Of lists, and of tables whose keys are the user's own.
    counts: HashMap<u64, Count<'a>>,
    /// The keys of those tables.
    seen: HashSet<u64>,
    /// Every table that has a key, up to the first one too many.
    tables: HashSet<u64>,
    strays: usize,
    first_stray: Option<Span>,
    /// Where the regexes are, up to the first one too many.
    patterns: Vec<Span>,
}

struct Count<'a> {
    name: &'a str,
    entries: usize,
    limit: usize,
    span: Span,
}

#[derive(Clone, Copy, PartialEq)]
enum Bracket {
    Table,
    List,
}

impl<'a> Tally<'a> {
    /// Follows valid TOML, and leaves anything else for the parser to report.
    fn scan(&mut self, text: &'a str, root: Place<'a>) {
        let mut open: Vec<(Bracket, Place)> = Vec::new();
        // The latest `[table]`, and how far the key that is being read has led.
        let (mut table, mut place) = (root, root);
        let (mut in_key, mut header_brackets, mut starts_entry) = (true, 0, false);
        for token in Source::new(text).lex() {
            let span = token.span().start()..token.span().end();
            match (token.kind(), open.last().copied()) {
                (TokenKind::Newline, None) => {
                    table = if header_brackets > 0 { place } else { table };
                    (place, in_key, header_brackets) = (table, true, 0);
                }
                (
                    TokenKind::Whitespace
                    | TokenKind::Comment
                    | TokenKind::Newline
                    | TokenKind::Dot
                    | TokenKind::Eof,
                    _,
                ) => {}
                (TokenKind::LeftSquareBracket, None) if in_key => {
                    (place, header_brackets) = (root, header_brackets + 1);
                }
                (TokenKind::RightSquareBracket, None) if header_brackets == 2 => {
                    (place, header_brackets) = (self.entry(place, &span), 1);
                }
                (TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket, _) => {
                    open.pop();
                    (in_key, starts_entry) = (false, false);
                }
                (TokenKind::Equals, _) => in_key = false,
                (TokenKind::Comma, Some((Bracket::Table, parent))) => {
                    (place, in_key) = (parent, true)
                }
                (TokenKind::Comma, _) => starts_entry = true,
                _ if in_key => {
                    let key = text[span.clone()].trim_matches(['"', '\'']);
                    place = self.key(place, key, &span);
                }
                _ if open.len() == MAX_DEPTH => return,
                (kind, parent) => {
                    if let (true, Some((Bracket::List, list))) =
                        (std::mem::take(&mut starts_entry), parent)
                    {
                        place = self.entry(list, &span);
                        if kind == TokenKind::LeftSquareBracket {
                            place.schema = &Json::Null;
                        }
                    }
                    match kind {
                        TokenKind::LeftSquareBracket => open.push((Bracket::List, place)),
                        TokenKind::LeftCurlyBracket => open.push((Bracket::Table, place)),
                        _ => continue,
                    }
                    in_key = kind == TokenKind::LeftCurlyBracket;
                    starts_entry = !in_key;
                }
            }
        }
    }

    fn key(&mut self, parent: Place<'a>, name: &'a str, span: &Span) -> Place<'a> {
        // A key below `[[routes]]` belongs to the latest of them.
        let list = self
            .counts
            .get(&parent.id)
            .filter(|_| find(parent.schema, "maxItems").is_some());
        let table = list.map_or(parent.id, |list| child(parent.id, list.entries));
        if self.tables.len() <= MAX_TABLES {
            self.tables.insert(table);
        }
        let id = child(table, name);
        if let Some(schema) = find(parent.schema, "properties").and_then(|keys| keys.get(name)) {
            if PATTERN_KEYS.contains(&name) && self.patterns.len() <= MAX_PATTERNS {
                self.patterns.push(span.clone());
            }
            return Place { id, name, schema };
        }
        let limit = find(parent.schema, "maxProperties");
        if limit.is_none() || self.seen.insert(id) {
            self.count(parent, limit, span);
        }
        let schema = limit.and(find(parent.schema, "additionalProperties"));
        Place {
            id,
            name: parent.name,
            schema: schema.unwrap_or(&Json::Null),
        }
    }

    /// A list's schema also describes one entry, since one value alone is a list of one.
    fn entry(&mut self, list: Place<'a>, span: &Span) -> Place<'a> {
        let entries = self.count(list, find(list.schema, "maxItems"), span);
        Place {
            id: child(list.id, entries),
            ..list
        }
    }

    fn count(&mut self, parent: Place<'a>, limit: Option<&Json>, span: &Span) -> usize {
        let Some(limit) = limit.and_then(Json::as_u64) else {
            self.strays += 1;
            self.first_stray.get_or_insert(span.clone());
            return 0;
        };
        let count = self.counts.entry(parent.id).or_insert_with(|| Count {
            name: parent.name,
            entries: 0,
            limit: limit as usize,
            span: span.clone(),
        });
        count.entries += 1;
        count.entries
    }
}

fn child(parent: u64, step: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    (parent, step).hash(&mut hasher);
    hasher.finish()
}

/// A keyword of `schema`, or of any form that it allows.
fn find<'a>(schema: &'a Json, keyword: &str) -> Option<&'a Json> {
    let forms = || {
        schema
            .get("anyOf")?
            .as_array()?
            .iter()
            .find_map(|form| find(form, keyword))
    };
    schema.get(keyword).or_else(forms)
}
