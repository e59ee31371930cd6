//! Paths, and how the most liberal server would read one. That form is never forwarded.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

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
