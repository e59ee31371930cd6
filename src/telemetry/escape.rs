//! Writes other people's bytes so that they can neither end a field or a line nor drive a terminal.

use std::io::Write;

use crate::config::LogFormat;
use crate::printable::is_unprintable;

/// Appends a field's value: a string in JSON; in text a bare word, quoted only if it must be.
#[inline]
pub fn value(out: &mut Vec<u8>, format: LogFormat, bytes: &[u8]) {
    if format == LogFormat::Text && !bytes.is_empty() && is_word(bytes) {
        out.extend_from_slice(bytes);
    } else {
        out.push(b'"');
        inner(out, format, bytes);
        out.push(b'"');
    }
}

/// Appends what goes between double quotes.
#[inline]
pub fn inner(out: &mut Vec<u8>, format: LogFormat, bytes: &[u8]) {
    if is_word(bytes) {
        out.extend_from_slice(bytes);
    } else {
        escape(out, format, bytes, |c| {
            matches!(c, '"' | '\\') || is_unprintable(c)
        });
    }
}

/// Appends what goes between quotes in the combined format, whose readers know only `\xNN`.
pub fn combined(out: &mut Vec<u8>, bytes: &[u8]) {
    for &byte in bytes {
        if matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\') {
            out.push(byte);
        } else {
            let _ = write!(out, "\\x{byte:02X}");
        }
    }
}

/// Appends a sentence of a text log, in which quotes mean nothing.
pub fn message(out: &mut Vec<u8>, text: &str) {
    escape(out, LogFormat::Text, text.as_bytes(), is_unprintable);
}

#[inline]
fn is_word(bytes: &[u8]) -> bool {
    // No early exit, so that the loop is vectorised.
    let plain = |byte: u8| byte.is_ascii_graphic() & (byte != b'"') & (byte != b'\\');
    bytes.iter().fold(true, |all, &byte| all & plain(byte))
}

fn escape(out: &mut Vec<u8>, format: LogFormat, bytes: &[u8], special: fn(char) -> bool) {
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            // Writing to a `Vec` cannot fail.
            let _ = match c {
                _ if !special(c) => out.write_all(c.encode_utf8(&mut [0; 4]).as_bytes()),
                '"' | '\\' => out.write_all(&[b'\\', c as u8]),
                '\n' => out.write_all(b"\\n"),
                '\r' => out.write_all(b"\\r"),
                '\t' => out.write_all(b"\\t"),
                _ => write!(out, "\\u{:04x}", u32::from(c)),
            };
        }
        for byte in chunk.invalid() {
            let _ = match format {
                LogFormat::Text => write!(out, "\\x{byte:02x}"),
                LogFormat::Json => write!(out, "\\\\x{byte:02x}"),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(format: LogFormat, bytes: &[u8]) -> String {
        let mut out = Vec::new();
        value(&mut out, format, bytes);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn text_is_quoted_only_when_it_must_be() {
        for (bytes, expected) in [
            (&b"127.0.0.1:80"[..], "127.0.0.1:80"),
            (b"", r#""""#),
            (b"a b", r#""a b""#),
            (b"\"\\\r\n\x1b[0m\xff", r#""\"\\\r\n\u001b[0m\xff""#),
            ("é\u{9b}\u{202e}".as_bytes(), r#""é\u009b\u202e""#),
        ] {
            assert_eq!(written(LogFormat::Text, bytes), expected);
        }
    }

    #[test]
    fn any_two_bytes_make_a_json_string_without_controls() {
        for bytes in (0..=u16::MAX).map(u16::to_be_bytes) {
            let json = written(LogFormat::Json, &bytes);
            assert!(!json.contains(char::is_control), "{json}");
            let parsed: String = serde_json::from_str(&json).unwrap();
            if let Ok(text) = str::from_utf8(&bytes) {
                assert_eq!(parsed, text);
            }
        }
    }
}
