//! A route's edits to the headers of a request or a response.

use std::borrow::Cow;

use http::header::HOST;
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::placement::Algorithm;
use crate::value::{NeedsBody, Request, Value};

/// None is a framing or hop-by-hop header. No name is both set and removed, and `Host` is only
/// ever set.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HeaderEdits {
    pub remove: Vec<HeaderName>,
    /// Each replaces any header of its name.
    pub set: Vec<(HeaderName, HeaderValue)>,
    /// Each comes after any header of its name.
    pub add: Vec<(HeaderName, HeaderValue)>,
    /// What [`for_request`](Self::for_request) turns into the other three.
    pub computed: Vec<ComputedHeader>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ComputedHeader {
    pub name: HeaderName,
    pub value: Value,
    /// It is from `set`, not from `add`.
    pub replaces: bool,
}

impl HeaderEdits {
    pub fn is_empty(&self) -> bool {
        self.remove.is_empty()
            && self.set.is_empty()
            && self.add.is_empty()
            && self.computed.is_empty()
    }

    /// The edits with every value read, so that nothing is left in `computed`.
    #[inline]
    pub fn for_request(&self, request: &Request<'_>) -> Result<Cow<'_, Self>, NeedsBody> {
        match self.computed.is_empty() {
            true => Ok(Cow::Borrowed(self)),
            false => self.compute(request).map(Cow::Owned),
        }
    }

    /// Whether a client's header is set or removed, under any name that a CGI-style server would
    /// take for the same. Such a server cannot tell `_` from `-`.
    pub fn supersedes(&self, name: &HeaderName) -> bool {
        fn folded(name: &HeaderName) -> impl Iterator<Item = u8> {
            (name.as_str().bytes()).map(|byte| if byte == b'_' { b'-' } else { byte })
        }
        let mut edited = (self.remove.iter()).chain(self.set.iter().map(|(set, _)| set));
        edited.any(|edited| {
            edited.as_str().len() == name.as_str().len() && folded(edited).eq(folded(name))
        })
    }

    /// Makes every edit but those in `computed`.
    #[inline]
    pub fn apply(&self, headers: &mut HeaderMap) {
        for name in &self.remove {
            headers.remove(name);
        }
        for (name, value) in &self.set {
            headers.insert(name, value.clone());
        }
        for (name, value) in &self.add {
            headers.append(name, value.clone());
        }
    }

    fn compute(&self, request: &Request<'_>) -> Result<Self, NeedsBody> {
        let mut edits = Self {
            remove: self.remove.clone(),
            set: self.set.clone(),
            add: self.add.clone(),
            computed: Vec::new(),
        };
        for ComputedHeader {
            name,
            value,
            replaces,
        } in &self.computed
        {
            let bytes = value.read(request, Algorithm::default())?;
            match (bytes.and_then(|bytes| header_value(name, &bytes)), replaces) {
                (Some(value), true) => edits.set.push((name.clone(), value)),
                (Some(value), false) => edits.add.push((name.clone(), value)),
                // Otherwise the client could supply it.
                (None, true) if name != HOST => edits.remove.push(name.clone()),
                (None, _) => {}
            }
        }
        Ok(edits)
    }
}

/// A body's field could be far longer than any server lets a header be.
const MAX_COMPUTED_SIZE: usize = 64 << 10;

/// `None` if it would break the message, as a line feed would.
fn header_value(name: &HeaderName, bytes: &[u8]) -> Option<HeaderValue> {
    let value = HeaderValue::from_bytes(bytes).ok()?;
    let trimmed = bytes.trim_ascii();
    let is_host = || Authority::try_from(trimmed).is_ok() && !trimmed.contains(&b'@');
    if !(1..=MAX_COMPUTED_SIZE).contains(&trimmed.len()) || name == HOST && !is_host() {
        return None;
    }
    match trimmed.len() == bytes.len() {
        true => Some(value),
        false => HeaderValue::from_bytes(trimmed).ok(),
    }
}
