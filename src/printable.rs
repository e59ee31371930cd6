//! Other people's text, made safe to show: it can neither drive a terminal nor reorder a line.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};
use unicode_width::UnicodeWidthStr;

/// Controls, line separators, the marks that reorder text, and spaces that cannot be seen.
///
/// The two zero-width joiners are not among them, since Persian and emoji are spelt with those.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(
            c,
            '\u{061c}'
                | '\u{200b}'
                | '\u{200e}'..='\u{200f}'
                | '\u{2028}'..='\u{202e}'
                | '\u{2060}'..='\u{206f}'
                | '\u{feff}'
        )
}

/// The text on one line, with what is unprintable written as `\n` or `\u{202e}`.
pub fn escape(text: &str) -> Cow<'_, str> {
    escape_if(text, is_unprintable)
}

/// [`escape`] for text of several lines, which keeps its line feeds.
pub fn escape_lines(text: &str) -> Cow<'_, str> {
    escape_if(text, |c| c != '\n' && is_unprintable(c))
}

/// How many of a terminal's columns the text takes. Most Chinese characters take two.
pub fn width(text: &str) -> usize {
    text.width()
}

/// Writes compact JSON that parses as usual, with what is unprintable as `\u202e`.
pub fn write_json(out: impl Write, value: &impl Serialize) -> io::Result<()> {
    Ok(value.serialize(&mut Serializer::with_formatter(out, JsonEscapes))?)
}

fn escape_if(text: &str, special: impl Fn(char) -> bool) -> Cow<'_, str> {
    if !text.contains(&special) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        match special(c) {
            true => escaped.extend(c.escape_default()),
            false => escaped.push(c),
        }
    }
    escaped.into()
}

struct JsonEscapes;

impl Formatter for JsonEscapes {
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        mut text: &str,
    ) -> io::Result<()> {
        while let Some((at, c)) = text.char_indices().find(|&(_, c)| is_unprintable(c)) {
            write!(out, "{}\\u{:04x}", &text[..at], u32::from(c))?;
            text = &text[at + c.len_utf8()..];
        }
        out.write_all(text.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "é\u{1b}[2J\u{9b}\u{202e}\u{200f}\n名";

    #[test]
    fn only_what_is_unprintable_is_escaped() {
        assert_eq!(escape(HOSTILE), r"é\u{1b}[2J\u{9b}\u{202e}\u{200f}\n名");
        assert_eq!(escape_lines("a\r\nb"), "a\\r\nb");
        for text in ["a\\b \"c\"", "👩\u{200d}💻", "שלום"] {
            assert_eq!(escape(text), text);
        }
    }

    #[test]
    fn json_keeps_its_meaning() {
        let every: String = ('\0'..=char::MAX).filter(|&c| is_unprintable(c)).collect();
        for text in [HOSTILE, &every] {
            let mut json = Vec::new();
            write_json(&mut json, &text).unwrap();
            let json = String::from_utf8(json).unwrap();
            assert!(!json.contains(is_unprintable), "{json}");
            assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
        }
    }

    #[test]
    fn width_is_in_columns() {
        assert_eq!(["ab", "北京", "e\u{301}"].map(width), [2, 4, 1]);
    }
}
