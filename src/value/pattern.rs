//! A regex from the config.

use std::fmt;
use std::ops::Range;

use regex::bytes::{Captures, Regex, RegexBuilder};

/// Bounds the memory of one pattern, and with it the work for each byte searched.
const MAX_COMPILED_SIZE: usize = 128 << 10;

/// A regex over bytes, which runs in linear time. Two are equal when they were written alike.
#[derive(Clone)]
pub struct Pattern(Regex);

impl Pattern {
    /// For one value. Here `.` matches any byte, so an encoded line feed cannot defeat `.*`.
    pub fn for_value(text: &str) -> Result<Self, String> {
        Self::build(RegexBuilder::new(text).dot_matches_new_line(true))
    }

    /// For a body, in which `.` stops at the end of a line.
    pub fn for_body(text: &str) -> Result<Self, String> {
        Self::build(&mut RegexBuilder::new(text))
    }

    fn build(builder: &mut RegexBuilder) -> Result<Self, String> {
        let builder = builder.unicode(false).size_limit(MAX_COMPILED_SIZE);
        let built = builder.dfa_size_limit(2 * MAX_COMPILED_SIZE).build();
        built.map(Self).map_err(|error| match error {
            regex::Error::CompiledTooBig(_) => {
                "the regex is too large; lower the counts in its `{}`".into()
            }
            error => {
                // The last line names the cause, and those before it quote the pattern.
                let error = error.to_string();
                let cause = error.lines().last().unwrap_or_default();
                format!("invalid regex: {}", cause.trim_start_matches("error: "))
            }
        })
    }

    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    pub fn is_match(&self, text: &[u8]) -> bool {
        self.0.is_match(text)
    }

    /// Where the first group matches, or the whole pattern if it has none.
    pub fn find(&self, text: &[u8]) -> Option<Range<usize>> {
        match self.groups() {
            0 => self.0.find(text).map(|found| found.range()),
            _ => self.captures(text)?.get(1).map(|group| group.range()),
        }
    }

    pub fn captures<'t>(&self, text: &'t [u8]) -> Option<Captures<'t>> {
        self.0.captures(text)
    }

    pub fn groups(&self) -> usize {
        self.0.captures_len() - 1
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

/// As a TOML string.
impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.as_str() {
            text if text.contains(|c: char| c == '\'' || c.is_control()) => write!(f, "{text:?}"),
            text => write!(f, "'{text}'"),
        }
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
