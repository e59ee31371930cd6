//! One field of a URL-encoded form.

use std::sync::Arc;

use super::scan::Scan;
use crate::value::query::decode;

pub struct FormScanner {
    name: Arc<str>,
    /// Where the pair that is being read starts.
    at: usize,
    /// How far the search for its end has come.
    searched: usize,
}

impl FormScanner {
    pub fn new(name: Arc<str>) -> Self {
        Self {
            name,
            at: 0,
            searched: 0,
        }
    }

    pub fn scan(&mut self, text: &[u8], is_complete: bool) -> Scan {
        while let Some(length) = memchr::memchr(b'&', &text[self.searched..]) {
            let pair = &text[self.at..self.searched + length];
            self.searched += length + 1;
            self.at = self.searched;
            if let Some(value) = self.value(pair) {
                return Scan::Found(value);
            }
        }
        self.searched = text.len();
        match is_complete {
            true => self.value(&text[self.at..]).into(),
            false => Scan::More,
        }
    }

    fn value(&self, pair: &[u8]) -> Option<Vec<u8>> {
        let equals = memchr::memchr(b'=', pair)?;
        let (name, value) = (&pair[..equals], &pair[equals + 1..]);
        (!value.is_empty() && *decode(name) == *self.name.as_bytes())
            .then(|| decode(value).into_owned())
    }
}
