//! A regex from the config.

use std::fmt;
use std::str::FromStr;

use regex::bytes::{Regex, RegexBuilder};

/// Bounds the memory of one pattern, and with it the work for each byte searched.
const MAX_COMPILED_SIZE: usize = 256 << 10;

/// A regex over bytes, which runs in linear time. Two are equal when they were written alike.
#[derive(Clone)]
pub struct Pattern(Regex);

impl Pattern {
    pub fn is_match(&self, text: &[u8]) -> bool {
        self.0.is_match(text)
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let built = RegexBuilder::new(text)
            .unicode(false)
            .size_limit(MAX_COMPILED_SIZE)
            .build();
        built.map(Self).map_err(|error| {
            // The last line names the cause, and those before it quote the pattern.
            let error = error.to_string();
            let cause = error.lines().last().unwrap_or_default();
            format!("invalid regex: {}", cause.trim_start_matches("error: "))
        })
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_str())
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
