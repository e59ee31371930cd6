//! The start of a request's body, read until a value in it is known.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::chat::ChatScanner;
use super::field::{FieldPath, FieldScanner};
use super::form::FormScanner;
use super::scan::Scan;

const FORM: &[u8] = b"application/x-www-form-urlencoded";

/// A source that lies in the body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BodyField {
    Json(FieldPath),
    Form(Arc<str>),
    Chat,
}

/// A value cannot be read until [`Peek::search`] has settled this field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NeedsBody(BodyField);

/// The bytes read so far, and what has been found in them.
pub struct Peek {
    bytes: Vec<u8>,
    /// Only this many are searched.
    limit: usize,
    progress: Progress,
    search: Option<(BodyField, Scanner)>,
    settled: Vec<(BodyField, Option<Vec<u8>>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Open,
    /// The whole body is here, and within the limit.
    Complete,
    /// The rest will not be searched.
    Cut,
}

enum Scanner {
    Json(FieldScanner),
    Form(FormScanner),
    Chat(ChatScanner),
}

impl Peek {
    pub fn new(limit: usize) -> Self {
        Self {
            bytes: Vec::new(),
            limit,
            progress: Progress::Open,
            search: None,
            settled: Vec::new(),
        }
    }

    /// A body that is all in hand, so that no value answers [`NeedsBody`].
    pub fn whole(body: &[u8], limit: usize) -> Self {
        let mut peek = Self::new(limit);
        peek.push(body);
        peek.end();
        peek
    }

    /// Searches the bytes that are new. If it returns false, call [`push`](Self::push),
    /// [`end`](Self::end) or [`give_up`](Self::give_up), and then this again.
    pub fn search(&mut self, NeedsBody(field): &NeedsBody) -> bool {
        if self.settled.iter().any(|(settled, _)| settled == field) {
            return true;
        }
        let (field, mut scanner) = (self.search.take())
            .filter(|(searched, _)| searched == field)
            .unwrap_or_else(|| (field.clone(), Scanner::new(field)));
        match scanner.scan(self.searchable(), self.progress) {
            Scan::Found(bytes) => self.settled.push((field, Some(bytes))),
            Scan::Absent => self.settled.push((field, None)),
            Scan::More => self.search = Some((field, scanner)),
        }
        self.search.is_none()
    }

    /// Keeps the whole chunk, even past the limit.
    pub fn push(&mut self, chunk: &[u8]) {
        self.bytes.extend_from_slice(chunk);
        if self.bytes.len() > self.limit {
            self.progress = Progress::Cut;
        }
    }

    /// The body has ended.
    pub fn end(&mut self) {
        if self.progress == Progress::Open {
            self.progress = Progress::Complete;
        }
    }

    /// No more will be pushed, so whatever has not shown yet is absent.
    pub fn give_up(&mut self) {
        if self.progress == Progress::Open {
            self.progress = Progress::Cut;
        }
    }

    /// Everything that was pushed.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Takes everything that was pushed, to forward it. Settled fields can still be read, and any
    /// other is absent.
    pub fn take_bytes(&mut self) -> Vec<u8> {
        (self.progress, self.search) = (Progress::Cut, None);
        std::mem::take(&mut self.bytes)
    }

    fn searchable(&self) -> &[u8] {
        &self.bytes[..self.bytes.len().min(self.limit)]
    }

    fn read(&self, field: &BodyField) -> Result<Option<Cow<'_, [u8]>>, NeedsBody> {
        match self.settled.iter().find(|(settled, _)| settled == field) {
            Some((_, found)) => Ok(found.as_deref().map(Cow::from)),
            None if self.progress == Progress::Open => Err(NeedsBody(field.clone())),
            None => match Scanner::new(field).scan(self.searchable(), self.progress) {
                Scan::Found(bytes) => Ok(Some(bytes.into())),
                _ => Ok(None),
            },
        }
    }
}

impl BodyField {
    #[inline(never)]
    pub(in crate::value) fn read<'a>(
        &self,
        headers: &HeaderMap,
        peek: Option<&'a Peek>,
    ) -> Result<Option<Cow<'a, [u8]>>, NeedsBody> {
        match peek {
            _ if !self.may_be_in(headers) => Ok(None),
            Some(peek) => peek.read(self),
            None => Err(NeedsBody(self.clone())),
        }
    }

    /// An upload or a stream of another type is never held up.
    fn may_be_in(&self, headers: &HeaderMap) -> bool {
        let mut codings = headers.get_all(CONTENT_ENCODING).into_iter();
        if codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity")) {
            return false;
        }
        let media_type = headers
            .get(CONTENT_TYPE)
            .map_or(&[][..], |value| value.as_bytes());
        let media_type = media_type
            .split(|&byte| byte == b';')
            .next()
            .unwrap_or_default();
        let media_type = media_type.trim_ascii().to_ascii_lowercase();
        match (self, &media_type[..]) {
            (_, b"" | FORM) => true,
            (Self::Form(_), _) => false,
            // `fetch` calls JSON plain text, and curl calls it a form, unless they are told.
            (_, other) => {
                other == b"text/plain"
                    || memchr::memmem::find(other, b"json").is_some()
                        && !other.starts_with(b"application/grpc")
            }
        }
    }
}

impl fmt::Display for BodyField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Json(path) => write!(f, "json:{path}"),
            Self::Form(name) => write!(f, "form:{name}"),
            Self::Chat => f.write_str("chat"),
        }
    }
}

impl Scanner {
    fn new(field: &BodyField) -> Self {
        match field {
            BodyField::Json(path) => Self::Json(FieldScanner::new(path.clone())),
            BodyField::Form(name) => Self::Form(FormScanner::new(name.clone())),
            BodyField::Chat => Self::Chat(ChatScanner::default()),
        }
    }

    fn scan(&mut self, text: &[u8], progress: Progress) -> Scan {
        let scan = match self {
            Self::Json(json) => json.scan(text),
            Self::Form(form) => form.scan(text, progress == Progress::Complete),
            Self::Chat(chat) => chat.scan(text),
        };
        match (scan, self) {
            (scan, _) if scan != Scan::More || progress == Progress::Open => scan,
            (_, Self::Json(json)) => json.best_so_far().into(),
            _ => Scan::Absent,
        }
    }
}
