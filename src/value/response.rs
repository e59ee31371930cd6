//! Values that are read from a response, for `sessions.learn`.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use http::HeaderMap;
use http::header::SET_COOKIE;

use super::body::{BodyField, FieldScanner, Growth, Scan};
use super::source::{Source, header_values};
use super::transform::Transform;
use super::{cookie, set_cookie};
use crate::placement::Algorithm;

/// One entry of `learn`. Cheap to clone.
#[derive(Clone)]
pub struct ResponseValue(Arc<Inner>);

struct Inner {
    source: ResponseSource,
    transform: Transform,
    /// For `body` with a `match`.
    growth: Option<Growth>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ResponseSource {
    /// `cookie:`, `header:` or `json:`.
    Named(Source),
    Body,
}

/// Looks for one value in a body as it arrives.
pub struct ResponseScanner {
    value: ResponseValue,
    json: Option<FieldScanner>,
}

impl ResponseValue {
    /// A pattern for `body` is one made by [`Pattern::for_body`](super::Pattern::for_body).
    pub fn new(source: ResponseSource, transform: Transform) -> Result<Self, String> {
        let pattern = transform.pattern.as_ref();
        let pattern = pattern.filter(|_| source == ResponseSource::Body);
        let growth = pattern.map(|pattern| Growth::new(pattern.as_str()));
        Ok(Self(Arc::new(Inner {
            growth: growth.transpose()?,
            source,
            transform,
        })))
    }

    /// The ids in a response's headers. There are none for `json:` and `body`.
    pub fn issued<'a>(
        &'a self,
        algorithm: Algorithm,
        headers: &'a HeaderMap,
        now: SystemTime,
    ) -> impl Iterator<Item = Cow<'a, [u8]>> {
        let source = match &self.0.source {
            ResponseSource::Named(source) => Some(source),
            ResponseSource::Body => None,
        };
        issued(source, Some(&self.0.transform), algorithm, headers, now)
    }

    pub fn reads_body(&self) -> bool {
        matches!(
            self.0.source,
            ResponseSource::Body | ResponseSource::Named(Source::Body(_))
        )
    }

    /// `None` for `cookie:` and `header:`.
    pub fn scanner(&self) -> Option<ResponseScanner> {
        let json = match &self.0.source {
            ResponseSource::Named(Source::Body(BodyField::Json(path))) => {
                Some(FieldScanner::new(path.clone()))
            }
            ResponseSource::Named(_) => return None,
            ResponseSource::Body => None,
        };
        Some(ResponseScanner {
            value: self.clone(),
            json,
        })
    }
}

impl ResponseScanner {
    /// `prefix` is all of the body so far. Call it again, with more, only after [`Scan::More`].
    pub fn scan(&mut self, prefix: &[u8], is_complete: bool) -> Scan {
        let Inner {
            transform, growth, ..
        } = &*self.value.0;
        let text: Cow<[u8]> = match (
            &mut self.json,
            growth.as_ref().zip(transform.pattern.as_ref()),
        ) {
            // The client may act on a nested field at once, so a better one is not waited for.
            (Some(json), _) => match (json.scan(prefix), json.best_so_far()) {
                (Scan::Found(bytes), _) | (_, Some(bytes)) => bytes.into(),
                (Scan::More, None) if !is_complete => return Scan::More,
                _ => return Scan::Absent,
            },
            (None, Some((growth, pattern))) => {
                if !(is_complete || pattern.is_match(prefix) && growth.is_over(prefix)) {
                    return Scan::More;
                }
                prefix.into()
            }
            // A body that is nothing but the id often ends in a line feed.
            (None, None) if is_complete => prefix.trim_ascii().into(),
            (None, None) => return Scan::More,
        };
        transform.apply(text).map(Cow::into_owned).into()
    }
}

pub(super) fn issued<'a>(
    source: Option<&'a Source>,
    transform: Option<&'a Transform>,
    algorithm: Algorithm,
    headers: &'a HeaderMap,
    now: SystemTime,
) -> impl Iterator<Item = Cow<'a, [u8]>> {
    let (header, cookie) = match source {
        Some(Source::Header(name)) => (Some(header_values(headers, name)), None),
        Some(Source::Cookie(name)) => (Some(header_values(headers, &SET_COOKIE)), Some(name)),
        _ => (None, None),
    };
    header.into_iter().flatten().filter_map(move |line| {
        let bytes = match cookie {
            Some(name) => cookie::as_key(set_cookie::value(line, name, now)?, algorithm),
            None => line,
        };
        match transform {
            _ if bytes.is_empty() => None,
            Some(transform) => transform.apply(bytes.into()),
            None => Some(bytes.into()),
        }
    })
}

impl FromStr for ResponseSource {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const EXPECTED: &str = "expected `cookie:NAME`, `header:NAME`, `json:PATH` or `body`";
        let kind = text.split(':').next().unwrap_or_default();
        match kind.trim().to_ascii_lowercase().as_str() {
            "body" if kind == text => Ok(Self::Body),
            "cookie" | "header" | "json" => text.parse().map(Self::Named),
            _ => Err(EXPECTED.into()),
        }
    }
}

impl PartialEq for ResponseValue {
    fn eq(&self, other: &Self) -> bool {
        self.0.source == other.0.source && self.0.transform == other.0.transform
    }
}

impl fmt::Debug for ResponseValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{{ from = {:?}{} }}", self.0.source, self.0.transform)
    }
}
