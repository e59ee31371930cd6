//! `restore_path`: puts a stripped prefix back into the paths that a response names.

use http::header::{Entry, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{path, set_cookie};

/// Tells an upstream what was stripped.
pub const X_FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

/// `client_host` is the `Host` that the client sent, and `sent_host` the one that the upstream
/// got. A path that has the prefix already is left alone, since the upstream was told of it.
pub fn restore(headers: &mut HeaderMap, prefix: &str, client_host: &[u8], sent_host: &[u8]) {
    let prefix = prefix.as_bytes();
    if !prefix.is_empty() {
        edit(headers, LOCATION, |url| {
            location(url, prefix, client_host, sent_host)
        });
        edit(headers, SET_COOKIE, |line| cookie(line, prefix));
    }
}

fn edit(headers: &mut HeaderMap, name: HeaderName, change: impl Fn(&[u8]) -> Option<Vec<u8>>) {
    if let Entry::Occupied(mut entry) = headers.entry(name) {
        for value in entry.iter_mut() {
            if let Some(Ok(changed)) = change(value.as_bytes()).map(HeaderValue::try_from) {
                *value = changed;
            }
        }
    }
}

fn location(url: &[u8], prefix: &[u8], client_host: &[u8], sent_host: &[u8]) -> Option<Vec<u8>> {
    let ends = |text: &[u8], marks: &[u8]| {
        text.iter()
            .position(|byte| marks.contains(byte))
            .unwrap_or(text.len())
    };
    let scheme = [&b"https://"[..], b"http://", b"//"]
        .into_iter()
        .find(|scheme| {
            url.get(..scheme.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(scheme))
        });
    let (origin, target) = match scheme {
        Some(scheme) => {
            let (origin, target) = url.split_at(scheme.len() + ends(&url[scheme.len()..], b"/?#"));
            match &origin[scheme.len()..] {
                host if is_same(host, client_host) => (origin, target),
                // The client knows the upstream by its own host, not by this one.
                host if is_same(host, sent_host) => (&[][..], target),
                _ => return None,
            }
        }
        None if url.starts_with(b"/") => (&[][..], url),
        None => return None,
    };
    let path = &target[..ends(target, b"?#")];
    let prefix = if path::is_under(path, prefix) {
        &[]
    } else {
        prefix
    };
    Some(
        [
            origin,
            prefix,
            if path.is_empty() { b"/" } else { b"" },
            target,
        ]
        .concat(),
    )
}

fn is_same(a: &[u8], b: &[u8]) -> bool {
    fn bare(host: &[u8]) -> &[u8] {
        (host.strip_suffix(b":80").or(host.strip_suffix(b":443"))).unwrap_or(host)
    }
    bare(a).eq_ignore_ascii_case(bare(b))
}

fn cookie(line: &[u8], prefix: &[u8]) -> Option<Vec<u8>> {
    // Browsers take such a cookie only with `Path=/`.
    if line
        .trim_ascii_start()
        .get(..7)
        .is_some_and(|start| start.eq_ignore_ascii_case(b"__host-"))
    {
        return None;
    }
    let parts = line.split(|&byte| byte == b';').enumerate();
    let parts = parts.map(|(index, part)| match set_cookie::pair(part) {
        (name, path @ [b'/', rest @ ..])
            if index > 0 && name.eq_ignore_ascii_case(b"path") && !path::is_under(path, prefix) =>
        {
            [
                &b" "[..],
                name,
                b"=",
                prefix,
                if rest.is_empty() { rest } else { path },
            ]
            .concat()
        }
        _ => part.to_vec(),
    });
    Some(parts.collect::<Vec<_>>().join(&b';'))
}
