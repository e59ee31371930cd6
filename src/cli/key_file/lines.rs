//! A file's lines, in any Unicode encoding and with any line ending.

use std::io::{self, Cursor, Read};
use std::mem;

use encoding_rs_io::DecodeReaderBytes;

pub const MAX_LINE: usize = 256 << 10;
const CHUNK: usize = 64 << 10;

pub struct LineReader {
    /// As UTF-8, if the file is Unicode at all.
    text: Box<dyn Read>,
    utf16: bool,
    /// The line being read, and its number.
    partial: Vec<u8>,
    number: u64,
    after_cr: bool,
    ended: bool,
}

/// A line without its ending. It holds no zero byte.
pub struct Line {
    pub number: u64,
    pub bytes: Vec<u8>,
}

pub enum LineError {
    Io(io::Error),
    /// A line's number, and what is wrong with it.
    At(u64, String),
}

impl LineReader {
    pub fn new(mut bytes: Box<dyn Read>) -> io::Result<Self> {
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
            text: match mark {
                Some(_) => Box::new(DecodeReaderBytes::new(whole)),
                None => Box::new(whole),
            },
            utf16: mark.is_some(),
            partial: Vec::new(),
            number: 1,
            after_cr: false,
            ended: false,
        })
    }

    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// The lines that one read completes.
    pub fn batch(&mut self) -> Result<Vec<Line>, LineError> {
        let mut chunk = vec![0; CHUNK];
        let length = self.text.read(&mut chunk).map_err(LineError::Io)?;
        self.ended = length == 0;
        let mut lines = Vec::new();
        for &byte in &chunk[..length] {
            match byte {
                b'\n' if self.after_cr => {}
                b'\n' | b'\r' => lines.push(self.end_line()?),
                _ if self.partial.len() == MAX_LINE => {
                    let limit = MAX_LINE >> 10;
                    let cause = format!("a key may be at most {limit} KiB; put one on each line");
                    return Err(LineError::At(self.number, cause));
                }
                _ => self.partial.push(byte),
            }
            self.after_cr = byte == b'\r';
        }
        if self.ended {
            lines.push(self.end_line()?);
        }
        Ok(lines)
    }

    fn end_line(&mut self) -> Result<Line, LineError> {
        let (number, mut bytes) = (self.number, mem::take(&mut self.partial));
        if number == 1 && (bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11")) {
            let cause = "this is a workbook or an archive; save the sheet as CSV, and use --column";
            return Err(LineError::At(number, cause.into()));
        }
        let undecodable = |bytes| memchr::memmem::find(bytes, "\u{fffd}".as_bytes()).is_some();
        if bytes.contains(&0) || (self.utf16 && undecodable(&bytes)) {
            return Err(LineError::encoding(number));
        }
        // Joined files have byte-order marks in the middle, and DOS tools end one with Ctrl-Z.
        let marks = bytes.chunks(3).take_while(|&c| c == "\u{feff}".as_bytes());
        let start = 3 * marks.count();
        bytes.drain(..start);
        while bytes.pop_if(|last| *last == 0x1A).is_some() {}
        self.number += 1;
        Ok(Line { number, bytes })
    }
}

impl Line {
    pub fn is_blank(&self) -> bool {
        self.bytes.trim_ascii().is_empty()
    }
}

impl LineError {
    pub fn encoding(line: u64) -> Self {
        let cause = "this is neither UTF-8 nor UTF-16 text; save the file as UTF-8";
        Self::At(line, cause.into())
    }
}
