//! One entry of a route's `when`.

use std::fmt;

use ipnet::IpNet;

use super::body::NeedsBody;
use super::pattern::Pattern;
use super::request::Request;
use super::source::Source;
use crate::placement::Algorithm;

/// `Display` gives it as the config would.
#[derive(Clone, Debug, PartialEq)]
pub struct Condition {
    /// Never `header:Host`, which has more spellings than `host`.
    pub source: Source,
    pub test: Test,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Test {
    Present(bool),
    /// Sorted, and never empty.
    OneOf(Vec<String>),
    /// Only for `ip`. Never empty.
    Within(Vec<IpNet>),
    Matches(Pattern),
}

impl Condition {
    pub fn holds(&self, request: &Request<'_>) -> Result<bool, NeedsBody> {
        if let Test::Within(networks) = &self.test {
            return Ok(networks
                .iter()
                .any(|network| network.contains(&request.client)));
        }
        let value = self.source.read(request, Algorithm::default())?;
        let mut value = value.as_deref();
        // `a.test.` is the same host as `a.test`.
        while let (Source::Host, Some([name @ .., b'.'])) = (&self.source, value) {
            value = Some(name);
        }
        Ok(match (&self.test, value) {
            (Test::Present(wanted), value) => *wanted == value.is_some(),
            (Test::OneOf(texts), Some(value)) => texts
                .binary_search_by(|text| text.as_bytes().cmp(value))
                .is_ok(),
            (Test::Matches(pattern), Some(value)) => pattern.is_match(value),
            _ => false,
        })
    }

    /// Whether `other` is sure to hold wherever this one does.
    pub fn implies(&self, other: &Self) -> bool {
        self.source == other.source
            && match (&self.test, &other.test) {
                (test, Test::Present(true)) => *test != Test::Present(false),
                (Test::OneOf(these), Test::OneOf(those)) => {
                    these.iter().all(|text| those.binary_search(text).is_ok())
                }
                (Test::OneOf(these), Test::Matches(pattern)) => {
                    these.iter().all(|text| pattern.is_match(text.as_bytes()))
                }
                (Test::Within(these), Test::Within(those)) => these
                    .iter()
                    .all(|this| those.iter().any(|that| that.contains(this))),
                (this, that) => this == that,
            }
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.source.to_string() {
            name if name.contains(':') => write!(f, "{name:?} = ")?,
            name => write!(f, "{name} = ")?,
        }
        let texts = match &self.test {
            Test::Present(wanted) => return write!(f, "{wanted}"),
            Test::Matches(pattern) => return write!(f, "{{ match = {pattern} }}"),
            Test::OneOf(texts) => texts.clone(),
            Test::Within(networks) => networks.iter().map(ToString::to_string).collect(),
        };
        match &texts[..] {
            [text] => write!(f, "{text:?}"),
            texts => write!(f, "{texts:?}"),
        }
    }
}
