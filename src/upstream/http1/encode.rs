//! A request as HTTP/1.1 bytes.

use std::io::Write;

use http::HeaderMap;

use crate::upstream::head::RequestHead;

/// How the request's body is delimited.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Framing {
    #[default]
    Absent,
    Length(u64),
    Chunked,
}

/// `authority` is the `Host` if the request has none.
pub fn head(
    out: &mut Vec<u8>,
    head: &impl RequestHead,
    authority: &str,
    framing: Framing,
    title_case: bool,
) {
    out.extend_from_slice(head.method().as_str().as_bytes());
    out.push(b' ');
    out.extend_from_slice(head.target().as_bytes());
    out.extend_from_slice(b" HTTP/1.1\r\n");
    let mut put = |name: &str, value: &[u8]| write_header(out, name, value, title_case);
    put("host", head.host().unwrap_or(authority.as_bytes()));
    head.headers(|name, value| put(name.as_str(), value));
    if let Some(protocols) = head.upgrade() {
        put("connection", b"Upgrade");
        put("upgrade", protocols.as_bytes());
    } else if head.accepts_trailers() {
        put("connection", b"TE");
        put("te", b"trailers");
    }
    match framing {
        Framing::Absent => {}
        Framing::Length(length) => put(
            "content-length",
            itoa::Buffer::new().format(length).as_bytes(),
        ),
        Framing::Chunked => put("transfer-encoding", b"chunked"),
    }
    if framing != Framing::Absent && head.expects_continue() {
        put("expect", b"100-continue");
    }
    out.extend_from_slice(b"\r\n");
}

/// What goes before a chunk's data. CRLF goes after it.
pub fn chunk_size(out: &mut Vec<u8>, length: usize) {
    // Writing to a Vec cannot fail.
    let _ = write!(out, "{length:x}\r\n");
}

pub fn last_chunk(out: &mut Vec<u8>, trailers: Option<&HeaderMap>, title_case: bool) {
    out.extend_from_slice(b"0\r\n");
    for (name, value) in trailers.into_iter().flatten() {
        write_header(out, name.as_str(), value.as_bytes(), title_case);
    }
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub fn write_header(out: &mut Vec<u8>, name: &str, value: &[u8], title_case: bool) {
    let start = out.len();
    out.extend_from_slice(name.as_bytes());
    if title_case {
        capitalise(&mut out[start..]);
    }
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

#[cold]
fn capitalise(name: &mut [u8]) {
    for word in name.split_mut(|&byte| byte == b'-') {
        if let Some(initial) = word.first_mut() {
            initial.make_ascii_uppercase();
        }
    }
}
