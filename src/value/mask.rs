//! Hides the parts of a request's target that keys come from.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Range;

use percent_encoding::percent_decode_str;

use super::expression::Value;
use super::source::Source;
use super::{path, query};

/// The query parameters that some values read.
#[derive(Default)]
pub struct QueryMask(BTreeSet<Vec<u8>>);

/// The parts of the path, or of the whole target, that some values read.
#[derive(Default)]
pub struct PathMask(Vec<Value>);

impl QueryMask {
    pub fn add(&mut self, value: &Value) {
        for source in value.sources() {
            if let Source::Query(name) = source {
                self.0.insert(name.as_bytes().to_vec());
            }
        }
    }

    pub fn apply<'a>(&self, target: &'a str) -> Cow<'a, str> {
        if self.0.is_empty() {
            return target.into();
        }
        query::mask(target, |name| self.0.contains(name))
    }
}

impl PathMask {
    pub fn add(&mut self, value: &Value) {
        let reads_path =
            |source: &Source| matches!(source, Source::Path | Source::PathSegment(_) | Source::Uri);
        if value.sources().any(reads_path) && !self.0.contains(value) {
            self.0.push(value.clone());
        }
    }

    #[inline]
    pub fn apply<'a>(&self, target: &'a str) -> Cow<'a, str> {
        if self.0.is_empty() {
            return target.into();
        }
        let ranges = self.0.iter().flat_map(|value| ranges(value, target));
        let mut ranges: Vec<_> = ranges.filter(|range| !range.is_empty()).collect();
        if ranges.is_empty() {
            return target.into();
        }
        ranges.sort_by_key(|range| range.start);
        let (mut masked, mut done) = (String::new(), 0);
        for range in ranges {
            let start = target.floor_char_boundary(range.start);
            if start > done || masked.is_empty() {
                masked.extend([&target[done..start], "***"]);
            }
            done = done.max(target.ceil_char_boundary(range.end));
        }
        (masked + &target[done..]).into()
    }
}

/// Where in `target` the bytes of `value` lie.
fn ranges(value: &Value, target: &str) -> Vec<Range<usize>> {
    let path = target.split('?').next().unwrap_or_default();
    let pattern = value.source().and(value.transform());
    let pattern = pattern.and_then(|transform| transform.pattern.as_ref());
    let mut ranges = Vec::new();
    for source in value.sources() {
        let text = match source {
            Source::Path => path,
            Source::Uri => target,
            Source::PathSegment(number) => path::segment(path, *number).unwrap_or(&path[..0]),
            _ => continue,
        };
        let start = text.as_ptr().addr() - target.as_ptr().addr();
        let Some(pattern) = pattern else {
            ranges.push(start + usize::from(text.starts_with('/'))..start + text.len());
            continue;
        };
        // Some algorithms read a path as it was sent, and the others decode it.
        let found = pattern.find(text.as_bytes());
        ranges.extend(found.map(|found| start + found.start..start + found.end));
        if let Cow::Owned(decoded) = percent_decode_str(text).into() {
            let sent = |offset| start + offset_as_sent(text.as_bytes(), offset);
            ranges.extend(
                pattern
                    .find(&decoded)
                    .map(|found| sent(found.start)..sent(found.end)),
            );
        }
    }
    ranges
}

/// Where in `text` the byte at `offset` of its decoded form came from.
fn offset_as_sent(text: &[u8], offset: usize) -> usize {
    (0..offset).fold(0, |at, _| match text[at..] {
        [b'%', high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => at + 3,
        _ => at + 1,
    })
}
