//! Paths, and how the most liberal server would read one. That form is never forwarded.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

const NOT_IN_PATHS: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'`');

#[derive(Debug, PartialEq, Eq)]
pub struct Normal {
    /// With no trailing slash, so the root is empty.
    pub path: Vec<u8>,
    /// A `..` climbed above the root.
    pub escapes: bool,
}

/// The Nth non-empty segment, from 1.
pub fn segment(path: &str, number: usize) -> Option<&str> {
    let mut segments = path.split('/').filter(|segment| !segment.is_empty());
    segments.nth(number - 1)
}

/// Whether `path` is sure to be its own normal form, but for a trailing slash.
pub fn is_normal(path: &str) -> bool {
    let mut before = 0;
    path.bytes().all(|byte| {
        let after_slash = std::mem::replace(&mut before, byte) == b'/';
        !(matches!(byte, b'%' | b'\\') || after_slash && matches!(byte, b'/' | b'.'))
    })
}

/// Decodes, merges slashes and resolves dots. As on Windows, a backslash is a slash, and as in
/// Tomcat, `..;x` is `..`.
pub fn normalise(path: &str) -> Normal {
    let decoded = Cow::from(percent_decode_str(path));
    let mut normal = Normal {
        path: Vec::with_capacity(decoded.len()),
        escapes: false,
    };
    for segment in decoded.split(|byte| matches!(byte, b'/' | b'\\')) {
        match segment {
            [] | [b'.'] | [b'.', b';', ..] => {}
            [b'.', b'.'] | [b'.', b'.', b';', ..] => match memchr::memrchr(b'/', &normal.path) {
                Some(parent) => normal.path.truncate(parent),
                None => normal.escapes = true,
            },
            name => {
                normal.path.push(b'/');
                normal.path.extend_from_slice(name);
            }
        }
    }
    normal
}

/// Whether `path` is `prefix`, or lies below it. `prefix` has no trailing slash.
pub fn is_under(path: &[u8], prefix: &[u8]) -> bool {
    matches!(path.strip_prefix(prefix), Some([] | [b'/', ..]))
}

/// Whether some server would read a segment of `path` as `.` or `..`.
pub fn has_dots(path: &str) -> bool {
    let decoded = Cow::from(percent_decode_str(path));
    let mut segments = decoded.split(|byte| matches!(byte, b'/' | b'\\'));
    segments.any(|segment| matches!(without_parameters(segment), b"." | b".."))
}

/// The paths that servers may take `path` for, each encoded again. Servlet containers drop a
/// segment's `;parameters`, and servers differ on whether a final `.` leaves a slash.
pub fn readings(path: &str) -> Vec<String> {
    let bare = |segment: &str| segment.split(';').next().unwrap_or_default().to_owned();
    let bare = path.split('/').map(bare).collect::<Vec<_>>().join("/");
    let mut readings = Vec::new();
    for path in [path, &bare] {
        let tidy = percent_encode(&normalise(path).path, NOT_IN_PATHS).to_string();
        let decoded = Cow::from(percent_decode_str(path));
        let last = decoded.rsplit(|byte| matches!(byte, b'/' | b'\\')).next();
        match last.map(without_parameters) {
            _ if tidy.is_empty() => readings.push("/".into()),
            Some(b"") => readings.push(tidy + "/"),
            Some(b"." | b"..") => readings.extend([format!("{tidy}/"), tidy]),
            _ => readings.push(tidy),
        }
    }
    readings.dedup();
    readings
}

fn without_parameters(segment: &[u8]) -> &[u8] {
    &segment[..memchr::memchr(b';', segment).unwrap_or(segment.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_detour_is_resolved() {
        for (sent, path, escapes) in [
            ("/", "", false),
            ("//a/./b//", "/a/b", false),
            ("/a/%2e%2E%2fb", "/b", false),
            ("/a/..;x=1/b", "/b", false),
            ("/a\\..\\b", "/b", false),
            ("/a/..b/%zz", "/a/..b/%zz", false),
            ("/a/../../b", "/b", true),
        ] {
            assert_eq!(
                normalise(sent),
                Normal {
                    path: path.into(),
                    escapes
                },
                "{sent}"
            );
            assert_eq!(is_normal(sent), sent == "/", "{sent}");
        }
    }
}
