//! Files to text, however an editor or a shell saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// The most that a config, certificate or key file may hold.
pub const MAX_FILE_SIZE: usize = 4 << 20;

/// Byte offsets into the file's text.
pub type Span = std::ops::Range<usize>;

/// A file that is not Unicode.
pub struct Undecodable {
    /// The text, with a replacement character for each bad byte.
    pub text: String,
    /// Where in `text` the first one is.
    pub at: usize,
    pub cause: &'static str,
}

/// Reads a file, giving up at once on one that is too large or endless.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_FILE_SIZE as u64 + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() > MAX_FILE_SIZE {
        return Err(io::Error::other(too_large()));
    }
    Ok(bytes)
}

pub fn too_large() -> String {
    format!("it is larger than the limit of {} MiB", MAX_FILE_SIZE >> 20)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            let cause = "the file is encoded as UTF-32; save it as UTF-8";
            return Err(Undecodable {
                text: String::new(),
                at: 0,
                cause,
            });
        }
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes))?,
    };
    let text = text.trim_start_matches('\u{feff}');
    // TOML takes LF and CRLF, but not the lone CR of old Macs.
    Ok(if text.contains('\n') {
        text.to_owned()
    } else {
        text.replace('\r', "\n")
    })
}

fn utf8(bytes: &[u8]) -> Result<String, Undecodable> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| Undecodable {
        text: String::from_utf8_lossy(bytes).into_owned(),
        at: error.valid_up_to(),
        cause: "this is not UTF-8 but some legacy encoding, such as Windows-1252; save the file as UTF-8",
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Undecodable> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    let mut damage = None;
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(c.unwrap_or_else(|_| {
            damage.get_or_insert(text.len());
            char::REPLACEMENT_CHARACTER
        }));
    }
    match damage.or((!odd_byte.is_empty()).then_some(text.len())) {
        None => Ok(text),
        Some(at) => {
            let cause = "the file starts as UTF-16 but is not valid UTF-16; save it as UTF-8";
            Err(Undecodable { text, at, cause })
        }
    }
}
