//! One field of a JSON document.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use super::json::{Container, Stop, Token, Tokens};
use super::scan::Scan;

/// Dots descend, and numbers index arrays. A name may have dots of its own, and then the field
/// that is reached in the fewest steps wins.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FieldPath(Arc<str>);

pub struct FieldScanner {
    path: FieldPath,
    tokens: Tokens,
    /// The open containers that lie on the path, from the outermost.
    levels: Vec<Level>,
    /// Where the name that was just read leads.
    step: Option<Step>,
    /// A field that one nearer the top could still outrank, and its depth.
    best: Option<(Vec<u8>, usize)>,
}

struct Level {
    /// Where the part of the path that is left starts.
    rest: usize,
    /// In an array, the next index.
    index: Option<usize>,
}

enum Step {
    Field,
    Descend { rest: usize },
}

impl FieldPath {
    /// The field in a whole document.
    pub fn find(&self, document: &[u8]) -> Option<Vec<u8>> {
        let mut scanner = FieldScanner::new(self.clone());
        match scanner.scan(document) {
            Scan::Found(bytes) => Some(bytes),
            _ => scanner.best_so_far(),
        }
    }

    fn step(&self, rest: usize, name: &[u8]) -> Option<Step> {
        match self.0.as_bytes()[rest..].strip_prefix(name)? {
            [] => Some(Step::Field),
            [b'.', ..] => Some(Step::Descend {
                rest: rest + name.len() + 1,
            }),
            _ => None,
        }
    }
}

impl FromStr for FieldPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            text if text.starts_with("$.") => {
                Err("leave out the `$.`; a field is written as in `items.0.id`".into())
            }
            text if text.is_empty() || text.contains(char::is_control) => {
                Err("expected the name of a field, as in `user.id`".into())
            }
            text => Ok(Self(text.into())),
        }
    }
}

impl fmt::Display for FieldPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl FieldScanner {
    pub fn new(path: FieldPath) -> Self {
        Self {
            path,
            tokens: Tokens::default(),
            levels: Vec::new(),
            step: None,
            best: None,
        }
    }

    pub fn scan(&mut self, text: &[u8]) -> Scan {
        loop {
            match self.tokens.next(text) {
                Ok((_, depth)) if depth > self.levels.len() => {}
                Ok((token, depth)) => self.visit(&token, depth),
                Err(Stop::More) => return Scan::More,
                Err(Stop::End) => return self.best_so_far().into(),
            }
            if matches!(self.best, Some((_, 1))) {
                return self.best_so_far().into();
            }
        }
    }

    /// The answer if no more of the document is read.
    pub fn best_so_far(&mut self) -> Option<Vec<u8>> {
        self.best.take().map(|(bytes, _)| bytes)
    }

    fn visit(&mut self, token: &Token<'_>, depth: usize) {
        let step = match (token, self.levels.last_mut()) {
            (Token::Close, _) => return self.levels.truncate(depth),
            (_, None) => Some(Step::Descend { rest: 0 }),
            (Token::Name(_), Some(level)) => {
                self.step = token
                    .text()
                    .and_then(|name| self.path.step(level.rest, &name));
                return;
            }
            (
                _,
                Some(Level {
                    rest,
                    index: Some(index),
                }),
            ) => {
                *index += 1;
                self.path
                    .step(*rest, itoa::Buffer::new().format(*index - 1).as_bytes())
            }
            _ => self.step.take(),
        };
        match (step, token) {
            (Some(Step::Descend { rest }), Token::Open(container)) => {
                let index = (*container == Container::Array).then_some(0);
                self.levels.push(Level { rest, index });
            }
            (Some(Step::Field), _) if self.best.as_ref().is_none_or(|best| depth < best.1) => {
                if let Some(text) = token.text().filter(|text| !text.is_empty()) {
                    self.best = Some((text.into_owned(), depth));
                }
            }
            _ => {}
        }
    }
}
