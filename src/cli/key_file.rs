//! Files of keys, one to a line, however they were saved. They are read in constant memory.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytes;

use super::Error;
use super::output::warn;

const MAX_KEY: usize = 256 << 10;
const CHUNK: usize = 64 << 10;

pub struct KeyFile {
    name: String,
    /// As UTF-8, if the file is Unicode at all.
    text: Box<dyn Read>,
    utf16: bool,
    /// The line being read, and its number.
    partial: Vec<u8>,
    number: u64,
    after_cr: bool,
    ended: bool,
    any_key: bool,
}

pub struct Line {
    pub number: u64,
    pub key: String,
}

impl KeyFile {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let (name, opened) = match path.to_str() {
            Some("-") => (
                "standard input".to_owned(),
                Ok(Box::new(io::stdin()) as Box<dyn Read>),
            ),
            _ => (
                path.display().to_string(),
                File::open(path).map(|file| Box::new(file) as _),
            ),
        };
        (opened.and_then(|bytes| Self::new(name.clone(), bytes)))
            .map_err(|error| unreadable(&name, &error))
    }

    /// The keys that have arrived since the last call, which may be none; `None` after the last.
    /// Blank lines and the space around a key are dropped.
    pub fn batch(&mut self) -> Result<Option<Vec<Line>>, Error> {
        if self.ended {
            return Ok(None);
        }
        let mut chunk = vec![0; CHUNK];
        let length =
            (self.text.read(&mut chunk)).map_err(|error| unreadable(&self.name, &error))?;
        self.ended = length == 0;
        let mut lines = Vec::new();
        for &byte in &chunk[..length] {
            match byte {
                b'\n' if self.after_cr => {}
                b'\n' | b'\r' => lines.extend(self.end_line()?),
                _ if self.partial.len() == MAX_KEY => {
                    let cause = format_args!(
                        "a key is at most {} KiB; put one on each line",
                        MAX_KEY >> 10
                    );
                    return Err(self.error_at(self.number, cause));
                }
                _ => self.partial.push(byte),
            }
            self.after_cr = byte == b'\r';
        }
        if self.ended {
            lines.extend(self.end_line()?);
        }
        self.any_key |= !lines.is_empty();
        if self.ended && !self.any_key {
            // A failed export must not pass for a change that moves nothing.
            warn(&format!("{} holds no keys", self.name));
        }
        Ok(Some(lines))
    }

    /// An error that names a line of this file.
    pub fn error_at(&self, line: u64, cause: impl Display) -> Error {
        Error::failed(format!("{}, line {line}: {cause}", self.name))
    }

    fn new(name: String, mut bytes: Box<dyn Read>) -> io::Result<Self> {
        let mut start = Vec::new();
        bytes.by_ref().take(2).read_to_end(&mut start)?;
        // The decoder goes by the byte-order mark, so UTF-16 that lacks one is given one.
        let mark: Option<&[u8]> = match start[..] {
            [0xFF, 0xFE] | [0xFE, 0xFF] => Some(&[]),
            [1..=0xFF, 0] => Some(&[0xFF, 0xFE]),
            [0, 1..=0xFF] => Some(&[0xFE, 0xFF]),
            _ => None,
        };
        let whole = Cursor::new([mark.unwrap_or_default(), &start].concat()).chain(bytes);
        Ok(Self {
            name,
            text: match mark {
                Some(_) => Box::new(DecodeReaderBytes::new(whole)),
                None => Box::new(whole),
            },
            utf16: mark.is_some(),
            partial: Vec::new(),
            number: 1,
            after_cr: false,
            ended: false,
            any_key: false,
        })
    }

    fn end_line(&mut self) -> Result<Option<Line>, Error> {
        let number = self.number;
        let damaged = |text: &str| text.contains('\0') || (self.utf16 && text.contains('\u{fffd}'));
        let Some(text) = str::from_utf8(&self.partial)
            .ok()
            .filter(|text| !damaged(text))
        else {
            // Guessing a code page would hash other bytes than the client sends, in silence.
            return Err(self.error_at(
                number,
                "this is neither UTF-8 nor UTF-16 text; save the file as UTF-8",
            ));
        };
        // Joined files have byte-order marks in the middle, and DOS tools end one with Ctrl-Z.
        let key = text
            .trim_start_matches('\u{feff}')
            .trim_end_matches('\u{1a}')
            .trim_ascii()
            .to_owned();
        self.partial.clear();
        self.number += 1;
        Ok((!key.is_empty()).then_some(Line { number, key }))
    }
}

fn unreadable(name: &str, error: &io::Error) -> Error {
    Error::failed(format!("cannot read keys from {name}: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives a byte at a time, so that every line end and character is split between reads.
    struct Trickle(Cursor<Vec<u8>>);

    impl Read for Trickle {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.by_ref().take(1).read(buffer)
        }
    }

    fn read(bytes: impl Read + 'static) -> Result<Vec<(u64, String)>, Error> {
        let mut file = KeyFile::new("keys".into(), Box::new(bytes)).unwrap();
        let mut keys = Vec::new();
        while let Some(lines) = file.batch()? {
            keys.extend(lines.into_iter().map(|line| (line.number, line.key)));
        }
        Ok(keys)
    }

    fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_keys() {
        let expected = [
            (1, "zoë".to_owned()),
            (3, "a b".to_owned()),
            (4, "🔑".to_owned()),
        ];
        for text in [
            "zoë\n\na b\n🔑\n",
            "zoë\r\n \t\r\n a b \r\n🔑",
            "zoë\r\ra b\r🔑\r\u{1a}",
            "\u{feff}zoë\n\n\u{feff}a b\n🔑\n\n",
        ] {
            for bytes in [
                text.into(),
                utf16(text, u16::to_le_bytes),
                utf16(text, u16::to_be_bytes),
            ] {
                assert_eq!(
                    read(Cursor::new(bytes.clone())).unwrap(),
                    expected,
                    "{bytes:?}"
                );
                assert_eq!(
                    read(Trickle(Cursor::new(bytes))).unwrap(),
                    expected,
                    "{text:?}"
                );
            }
        }
        assert_eq!(read(io::empty()).unwrap(), []);
    }

    #[test]
    fn what_is_not_unicode_is_refused_by_line() {
        for (bytes, cause) in [
            (&b"a\nzo\xEB\n"[..], "keys, line 2: this is neither"),
            (b"\xFF\xFE\0\0a\0\0\0", "keys, line 1: this is neither"),
            (b"\xFF\xFEa\0\n\0\x00\xD8", "keys, line 2: this is neither"),
        ] {
            assert!(matches!(read(bytes), Err(Error::Failed(text)) if text.starts_with(cause)));
        }
    }

    #[test]
    fn an_endless_line_is_refused() {
        assert!(
            matches!(read(io::repeat(b'k')), Err(Error::Failed(text)) if text.contains("256 KiB"))
        );
    }
}
