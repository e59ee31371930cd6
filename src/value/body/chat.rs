//! The first thing that the user said, in a request to a language model.

use super::json::{Container, Stop, Token, Tokens};
use super::scan::Scan;

/// Follows `{"messages": [{"role": "user", "content": [{"text": "…"}]}]}` and its shorter forms.
#[derive(Default)]
pub struct ChatScanner {
    tokens: Tokens,
    /// How many of the open containers belong to that shape.
    depth: usize,
    /// The name that was just read.
    name: Name,
    /// Of the open message. The role may come after the content.
    is_user: Option<bool>,
    text: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
enum Name {
    Messages,
    Input,
    Role,
    Content,
    Text,
    #[default]
    Other,
}

impl ChatScanner {
    pub fn scan(&mut self, text: &[u8]) -> Scan {
        loop {
            match self.tokens.next(text) {
                Ok((_, depth)) if depth > self.depth => {}
                Ok((token, depth)) => {
                    if self.visit(&token, depth) {
                        return Some(std::mem::take(&mut self.text)).into();
                    }
                }
                Err(Stop::More) => return Scan::More,
                Err(Stop::End) => return Scan::Absent,
            }
        }
    }

    /// Returns whether `text` is now the answer.
    fn visit(&mut self, token: &Token<'_>, depth: usize) -> bool {
        use Container::{Array, Object};
        match (depth, std::mem::take(&mut self.name), token) {
            (_, _, Token::Name(_)) => {
                self.name = match token.text().as_deref() {
                    Some(b"messages") => Name::Messages,
                    Some(b"input") => Name::Input,
                    Some(b"role") => Name::Role,
                    Some(b"content") => Name::Content,
                    Some(b"text") => Name::Text,
                    _ => Name::Other,
                }
            }
            (_, _, Token::Close) => {
                let ends_a_message = (depth, self.depth) == (2, 3);
                self.depth = depth;
                return ends_a_message && self.is_user == Some(true);
            }
            (1, Name::Input, Token::String(_)) => {
                self.text = token.text().unwrap_or_default().into_owned();
                return true;
            }
            (2, _, Token::Open(Object)) => {
                (self.depth, self.is_user) = (3, None);
                self.text.clear();
            }
            (0 | 4, _, Token::Open(Object))
            | (1, Name::Messages | Name::Input, Token::Open(Array))
            | (3, Name::Content, Token::Open(Array)) => self.depth += 1,
            (3, Name::Role, _) => self.is_user = Some(token.text().as_deref() == Some(b"user")),
            (3, Name::Content, Token::String(_))
            | (4, _, Token::String(_))
            | (5, Name::Text, Token::String(_))
                if self.is_user != Some(false) =>
            {
                self.text
                    .extend_from_slice(&token.text().unwrap_or_default());
            }
            _ => {}
        }
        false
    }
}
