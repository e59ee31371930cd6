//! Splits JSON into tokens, and can stop and resume at any byte. serde_json cannot do that.

use std::borrow::Cow;

use serde::de::IgnoredAny;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Container {
    Object,
    Array,
}

/// Names and strings keep their quotes and escapes.
pub enum Token<'a> {
    Open(Container),
    Close,
    Name(&'a [u8]),
    String(&'a [u8]),
    /// A number, `true`, `false` or `null`, not yet checked.
    Literal(&'a [u8]),
}

/// Why there is no token.
pub enum Stop {
    More,
    /// The document has ended, is malformed, or is nested too deeply.
    End,
}

/// Reads a document that is an object or an array.
#[derive(Default)]
pub struct Tokens {
    /// Where the next token, or the space before it, starts.
    at: usize,
    /// How far the search for that token's end has come.
    searched: usize,
    expect: Expect,
    depth: u32,
    /// A bit for each open container, set for an object. The innermost is the lowest.
    objects: u128,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Expect {
    #[default]
    Document,
    /// A container's first entry, or its end.
    First,
    /// An entry after a comma.
    Next,
    Colon,
    /// The value after a colon.
    Value,
    /// A comma, or the container's end.
    Comma,
    Nothing,
}

impl Tokens {
    /// The next token of `text`, which starts with what earlier calls were given, and how many
    /// containers are around it.
    pub fn next<'a>(&mut self, text: &'a [u8]) -> Result<(Token<'a>, usize), Stop> {
        use Expect::*;
        loop {
            if self.expect == Nothing {
                return Err(Stop::End);
            }
            let byte = *text.get(self.at).ok_or(Stop::More)?;
            let (depth, in_object) = (self.depth as usize, self.objects & 1 == 1);
            let is_entry = matches!(self.expect, First | Next);
            let is_value = self.expect == Value || is_entry && !in_object;
            let (token, expect) = match (byte, self.expect) {
                // The last three are a byte-order mark.
                (b' ' | b'\t' | b'\n' | b'\r', expect)
                | (0xEF | 0xBB | 0xBF, expect @ Document) => {
                    self.skip(expect);
                    continue;
                }
                (b':', Colon) => {
                    self.skip(Value);
                    continue;
                }
                (b',', Comma) => {
                    self.skip(Next);
                    continue;
                }
                (b'{' | b'[', expect)
                    if (is_value || expect == Document) && self.depth < u128::BITS =>
                {
                    let container = if byte == b'{' {
                        Container::Object
                    } else {
                        Container::Array
                    };
                    self.objects = self.objects << 1 | u128::from(byte == b'{');
                    self.depth += 1;
                    self.at += 1;
                    (Token::Open(container), First)
                }
                (b'}' | b']', First | Comma) if in_object == (byte == b'}') => {
                    self.objects >>= 1;
                    self.depth -= 1;
                    self.skip(if self.depth == 0 { Nothing } else { Comma });
                    return Ok((Token::Close, depth - 1));
                }
                (b'"', _) if is_value => (Token::String(self.string(text)?), Comma),
                (b'"', _) if is_entry => (Token::Name(self.string(text)?), Colon),
                _ if is_value && is_literal(byte) => (Token::Literal(self.literal(text)?), Comma),
                _ => return Err(Stop::End),
            };
            self.expect = expect;
            return Ok((token, depth));
        }
    }

    fn skip(&mut self, expect: Expect) {
        (self.at, self.expect) = (self.at + 1, expect);
    }

    fn string<'a>(&mut self, text: &'a [u8]) -> Result<&'a [u8], Stop> {
        self.searched = self.searched.max(self.at + 1);
        loop {
            let rest = text.get(self.searched..).ok_or(Stop::More)?;
            match memchr::memchr2(b'"', b'\\', rest) {
                Some(at) if rest[at] == b'"' => return Ok(self.take(text, self.searched + at + 1)),
                Some(at) => self.searched += at + 2,
                None => {
                    self.searched = text.len();
                    return Err(Stop::More);
                }
            }
        }
    }

    fn literal<'a>(&mut self, text: &'a [u8]) -> Result<&'a [u8], Stop> {
        let from = self.searched.max(self.at);
        let rest = text.get(from..).ok_or(Stop::More)?;
        match rest.iter().position(|&byte| !is_literal(byte)) {
            Some(length) => Ok(self.take(text, from + length)),
            None => {
                self.searched = text.len();
                Err(Stop::More)
            }
        }
    }

    fn take<'a>(&mut self, text: &'a [u8], end: usize) -> &'a [u8] {
        &text[std::mem::replace(&mut self.at, end)..end]
    }
}

impl<'a> Token<'a> {
    /// A name or a string unescaped, or a number or boolean as written. `None` if it is malformed.
    pub fn text(&self) -> Option<Cow<'a, [u8]>> {
        match *self {
            Self::Name(quoted) | Self::String(quoted) if !quoted.contains(&b'\\') => {
                Some(quoted[1..quoted.len() - 1].into())
            }
            Self::Name(quoted) | Self::String(quoted) => Some(
                serde_json::from_slice::<String>(quoted)
                    .ok()?
                    .into_bytes()
                    .into(),
            ),
            Self::Literal(text) if text != b"null" => {
                serde_json::from_slice::<IgnoredAny>(text).ok()?;
                Some(text.into())
            }
            _ => None,
        }
    }
}

fn is_literal(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'+' | b'.')
}
