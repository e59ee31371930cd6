//! Text with sources in braces.

use std::fmt;
use std::str::FromStr;

use super::request::Request;
use super::source::{Read, Source};
use crate::placement::Algorithm;

/// Each may be as long as the headers or a peeked body, so their number bounds the result.
const MAX_PLACEHOLDERS: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub struct Template(Vec<Part>);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Part {
    /// Never empty, and never next to another.
    Text(String),
    Source(Source),
    /// A group of a rewrite's regex.
    Group(usize),
}

impl Template {
    /// Also takes `{1}`, which only a rewrite can fill.
    pub(super) fn with_groups(text: &str) -> Result<Self, String> {
        let (mut parts, mut rest) = (Vec::new(), text);
        let (mut literal, mut placeholders) = (String::new(), 0);
        while let Some(at) = rest.find(['{', '}']) {
            literal.push_str(&rest[..at]);
            let (brace, after) = rest[at..].split_at(1);
            if let Some(after) = after.strip_prefix(brace) {
                literal.push_str(brace);
                rest = after;
                continue;
            }
            let (name, after) = (after.split_once('}'))
                .filter(|(name, _)| brace == "{" && !name.contains('{'))
                .ok_or("a brace is not paired; for the character itself, write `{{` or `}}`")?;
            placeholders += 1;
            if placeholders > MAX_PLACEHOLDERS {
                return Err(format!(
                    "a template may have at most {MAX_PLACEHOLDERS} parts in braces"
                ));
            }
            parts.extend((!literal.is_empty()).then(|| Part::Text(std::mem::take(&mut literal))));
            parts.push(match name.trim().parse() {
                Ok(number) => Part::Group(number),
                Err(_) => Part::Source(name.parse()?),
            });
            rest = after;
        }
        literal.push_str(rest);
        parts.extend((!literal.is_empty()).then_some(Part::Text(literal)));
        match parts.is_empty() {
            true => Err("must not be empty".into()),
            false => Ok(Self(parts)),
        }
    }

    pub(super) fn parts(&self) -> &[Part] {
        &self.0
    }

    pub fn sources(&self) -> impl Iterator<Item = &Source> {
        self.0.iter().filter_map(|part| match part {
            Part::Source(source) => Some(source),
            _ => None,
        })
    }

    /// Absent if any part is.
    pub fn read(&self, request: &Request<'_>, algorithm: Algorithm) -> Read<'static> {
        let mut joined = Vec::new();
        for part in &self.0 {
            match part {
                Part::Text(text) => joined.extend_from_slice(text.as_bytes()),
                Part::Source(source) => match source.read(request, algorithm)? {
                    Some(bytes) => joined.extend_from_slice(&bytes),
                    None => return Ok(None),
                },
                Part::Group(_) => return Ok(None),
            }
        }
        Ok(Some(joined.into()))
    }
}

impl FromStr for Template {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let template = Self::with_groups(text)?;
        match template.0.iter().any(|part| matches!(part, Part::Group(_))) {
            true => {
                Err("a number in braces is a capture group, which only `rewrite` can use".into())
            }
            false => Ok(template),
        }
    }
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|part| match part {
            Part::Text(text) => f.write_str(&text.replace('{', "{{").replace('}', "}}")),
            Part::Source(source) => write!(f, "{{{source}}}"),
            Part::Group(number) => write!(f, "{{{number}}}"),
        })
    }
}
