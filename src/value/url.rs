//! Rewrites and redirects: templates that give a URL, in which a value stays one piece of data.

use http::uri::PathAndQuery;
use http::{HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::body::NeedsBody;
use super::path;
use super::pattern::Pattern;
use super::request::Request;
use super::source::Source;
use super::template::{Part, Template};
use crate::placement::Algorithm;

/// All but RFC 3986's unreserved characters.
const DATA: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// Why there is no URL.
#[derive(Debug, PartialEq, Eq)]
pub enum Unbuilt {
    NeedsBody(NeedsBody),
    /// The request is invalid, for this reason.
    Refused(&'static str),
}

const ABSENT: Unbuilt = Unbuilt::Refused("the request lacks a value that its route needs");
const DOTS: Unbuilt = Unbuilt::Refused("the rewritten path would have a `.` or `..` segment");
const INVALID: Unbuilt = Unbuilt::Refused("the route cannot build a valid URL from this request");

/// Replaces a path that matches.
#[derive(Clone, Debug, PartialEq)]
pub struct Rewrite {
    pattern: Pattern,
    to: Template,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Redirect {
    to: Template,
    pub status: StatusCode,
}

impl Rewrite {
    /// The error is about `to`.
    pub fn new(pattern: Pattern, to: &str) -> Result<Self, String> {
        let to = Template::with_groups(to.trim())?;
        let outline = outline(&to);
        let missing = to.parts().iter().find_map(|part| match part {
            Part::Group(number) if *number > pattern.groups() => Some(number),
            _ => None,
        });
        if let Some(number) = missing {
            Err(format!("`match` has no group {number}"))
        } else if outline.contains(['?', '#']) || to.sources().any(|source| *source == Source::Uri)
        {
            Err("a rewrite can change only the path; the query is kept unchanged".into())
        } else if !outline.starts_with('/') && !starts_with_a_path(&to) {
            Err("a path must start with `/`".into())
        } else if path::has_dots(&outline) {
            Err("the path must not contain a `.` or `..` segment".into())
        } else {
            check_characters(&outline).map(|()| Self { pattern, to })
        }
    }

    pub fn sources(&self) -> impl Iterator<Item = &Source> {
        self.to.sources()
    }

    /// The new target, or `None` if the path of `target`, as it was sent, does not match.
    pub fn apply(&self, target: &str, request: &Request<'_>) -> Result<Option<String>, Unbuilt> {
        let (path, query) = split(target);
        let Some(groups) = self.pattern.captures(path.as_bytes()) else {
            return Ok(None);
        };
        let group = |number| groups.get(number).map_or(&[][..], |group| group.as_bytes());
        let mut rewritten = fill(&self.to, path, request, group)?;
        if !rewritten.starts_with('/') {
            rewritten.insert(0, '/');
        }
        // Any of them could climb out of some part of `to`.
        if path::has_dots(&rewritten) {
            return Err(DOTS);
        }
        rewritten.push_str(query);
        match rewritten.parse::<PathAndQuery>() {
            Ok(_) => Ok(Some(rewritten)),
            Err(_) => Err(INVALID),
        }
    }
}

impl Redirect {
    /// The error is about `to`.
    pub fn new(to: &str, status: StatusCode) -> Result<Self, String> {
        let to: Template = to.trim().parse()?;
        let outline = outline(&to);
        if !(outline.starts_with('/') || outline.contains("://") || starts_with_a_path(&to)) {
            return Err("expected a URL with its scheme, or a path that starts with `/`".into());
        }
        check_characters(&outline).map(|()| Self { to, status })
    }

    pub fn sources(&self) -> impl Iterator<Item = &Source> {
        self.to.sources()
    }

    /// `target` is what `{uri}` and `{path}` stand for: the request's, after the route's edits.
    pub fn location(&self, request: &Request<'_>, target: &str) -> Result<HeaderValue, Unbuilt> {
        let target = if target == "*" { "/" } else { target };
        let mut location = fill(&self.to, target, request, |_| &[])?;
        // To a browser, `//a.test` and `/\a.test` are another site.
        let names_a_host =
            matches!(&self.to.parts()[0], Part::Text(text) if text.starts_with("//"));
        if location.starts_with('/') && !names_a_host {
            location = format!("/{}", location.trim_start_matches(['/', '\\']));
        }
        HeaderValue::try_from(location).map_err(|_| INVALID)
    }
}

impl From<NeedsBody> for Unbuilt {
    fn from(need: NeedsBody) -> Self {
        Self::NeedsBody(need)
    }
}

/// The parts that are URL text already are copied, unless they stand in the query. Every other is
/// percent-encoded.
fn fill<'g>(
    template: &Template,
    target: &str,
    request: &Request<'_>,
    group: impl Fn(usize) -> &'g [u8],
) -> Result<String, Unbuilt> {
    let (mut url, mut in_query) = (Vec::new(), false);
    for part in template.parts() {
        let value;
        let (bytes, is_url_text) = match part {
            Part::Text(text) => {
                in_query |= text.contains(['?', '#']);
                url.extend_from_slice(text.as_bytes());
                continue;
            }
            Part::Group(number) => (group(*number), true),
            Part::Source(Source::Uri) => (target.as_bytes(), true),
            Part::Source(Source::Path) => (split(target).0.as_bytes(), true),
            Part::Source(source) => {
                value = source.read(request, Algorithm::default())?.ok_or(ABSENT)?;
                let is_host =
                    *source == Source::Host || *source == Source::Header(http::header::HOST);
                let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._:[]".contains(byte);
                (&value[..], is_host && value.iter().all(is_plain))
            }
        };
        match is_url_text && !in_query {
            true => url.extend_from_slice(bytes),
            false => url.extend(percent_encode(bytes, DATA).flat_map(str::bytes)),
        }
    }
    String::from_utf8(url).map_err(|_| INVALID)
}

/// A target's path, and its query with the `?`.
fn split(target: &str) -> (&str, &str) {
    target.split_at(target.find('?').unwrap_or(target.len()))
}

/// The template's text, with a letter for each other part.
fn outline(template: &Template) -> String {
    let parts = template.parts().iter().map(|part| match part {
        Part::Text(text) => text,
        _ => "x",
    });
    parts.collect()
}

fn starts_with_a_path(template: &Template) -> bool {
    matches!(
        template.parts()[0],
        Part::Group(_) | Part::Source(Source::Path | Source::Uri)
    )
}

fn check_characters(outline: &str) -> Result<(), String> {
    match outline
        .bytes()
        .all(|byte| byte.is_ascii_graphic() && !b"\"<>`".contains(&byte))
    {
        true => Ok(()),
        false => Err(
            "write spaces, quotes and non-ASCII text percent-encoded, as clients send them".into(),
        ),
    }
}
