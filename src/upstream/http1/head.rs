//! What a response's head says: its headers, its framing, and whether the connection lasts.

use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, DATE, SERVER, TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::upstream::head::{MAX_HEADERS, ResponseHead};
use crate::upstream::hop;

/// What is wrong with a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

#[derive(Debug)]
pub(super) struct Parsed {
    pub head: ResponseHead,
    /// Of the head itself, in bytes.
    pub size: usize,
    pub hop: Hop,
}

/// What the headers that stay behind said.
#[derive(Debug, Default)]
pub(super) struct Hop {
    pub length: Option<u64>,
    pub chunked: bool,
    pub keep_alive: bool,
    pub idle_timeout: Option<Duration>,
}

/// Parses the head at the start of `input`, if all of it is there. The end-to-end headers of a
/// final head, or of a 101, replace what `headers` held.
pub(super) fn parse(
    input: &Bytes,
    max_size: usize,
    headers: &mut HeaderMap,
) -> Result<Option<Parsed>, Malformed> {
    let mut slots = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    let mut response = httparse::Response::new(&mut []);
    let window = &input[..input.len().min(max_size)];
    let size = match httparse::ParserConfig::default().parse_response_with_uninit_headers(
        &mut response,
        window,
        &mut slots,
    ) {
        Ok(httparse::Status::Complete(size)) => size,
        Ok(httparse::Status::Partial) if window.len() < max_size => return Ok(None),
        Ok(httparse::Status::Partial) => {
            return Err(Malformed("the headers exceed max_header_size"));
        }
        Err(httparse::Error::TooManyHeaders) => return Err(Malformed("more than 256 headers")),
        Err(_) => return Err(Malformed("not HTTP/1")),
    };
    let status = StatusCode::from_u16(response.code.unwrap_or(0))
        .map_err(|_| Malformed("a status below 100"))?;
    let reason = response
        .reason
        .filter(|&reason| !reason.is_empty() && Some(reason) != status.canonical_reason())
        .map(|reason| input.slice_ref(reason.as_bytes()));
    let switching = status == StatusCode::SWITCHING_PROTOCOLS;
    let hop = if status.is_informational() && !switching {
        Hop::default()
    } else {
        sort_headers(
            input,
            response.headers,
            response.version == Some(1),
            // These two mean nothing without it (RFC 9110, 7.8).
            switching || status == StatusCode::UPGRADE_REQUIRED,
            headers,
        )?
    };
    Ok(Some(Parsed {
        head: ResponseHead { status, reason },
        size,
        hop,
    }))
}

fn sort_headers(
    input: &Bytes,
    lines: &[httparse::Header<'_>],
    is_1_1: bool,
    keeps_upgrade: bool,
    headers: &mut HeaderMap,
) -> Result<Hop, Malformed> {
    let mut hop = Hop {
        keep_alive: is_1_1,
        ..Hop::default()
    };
    let (mut close, mut names_headers) = (false, false);
    headers.clear();
    for line in lines {
        let name = name(line)?;
        if name == CONTENT_LENGTH {
            let length = decimal(line.value).ok_or(Malformed("an invalid Content-Length"))?;
            match hop.length.replace(length) {
                Some(earlier) if earlier == length => continue,
                Some(_) => return Err(Malformed("two different Content-Lengths")),
                None => {}
            }
        } else if hop::is_hop_by_hop(&name) && !(keeps_upgrade && name == UPGRADE) {
            if name == CONNECTION {
                for token in hop::tokens(line.value) {
                    if token.eq_ignore_ascii_case(b"keep-alive") {
                        hop.keep_alive = true;
                    } else {
                        close |= token.eq_ignore_ascii_case(b"close");
                        names_headers = true;
                    }
                }
            } else if name == TRANSFER_ENCODING {
                if hop.chunked || !is_1_1 || !line.value.eq_ignore_ascii_case(b"chunked") {
                    return Err(Malformed("a transfer coding other than HTTP/1.1's chunked"));
                }
                hop.chunked = true;
            } else if name == "keep-alive" {
                hop.idle_timeout = idle_timeout(line.value);
            }
            continue;
        }
        headers.append(name, value(input, line)?);
    }
    if hop.chunked && hop.length.is_some() {
        return Err(Malformed("both Content-Length and Transfer-Encoding"));
    }
    if names_headers {
        remove_named(lines, headers);
    }
    hop.keep_alive &= !close;
    Ok(hop)
}

/// Removes the headers that `Connection` names, but for the two that the next hop needs too.
fn remove_named(lines: &[httparse::Header<'_>], headers: &mut HeaderMap) {
    let lists = lines
        .iter()
        .filter(|line| line.name.eq_ignore_ascii_case("connection"));
    let named = lists.flat_map(|line| hop::tokens(line.value));
    for name in named.filter_map(|token| HeaderName::from_bytes(token).ok()) {
        if name != UPGRADE && name != CONTENT_LENGTH {
            headers.remove(name);
        }
    }
}

/// The names in nearly every response are recognised whole, which takes a quarter of the time.
#[inline]
pub(super) fn name(line: &httparse::Header<'_>) -> Result<HeaderName, Malformed> {
    Ok(match line.name {
        "Connection" | "connection" => CONNECTION,
        "Content-Length" | "content-length" => CONTENT_LENGTH,
        "Content-Type" | "content-type" => CONTENT_TYPE,
        "Date" | "date" => DATE,
        "Server" | "server" => SERVER,
        other => other
            .parse()
            .map_err(|_| Malformed("an invalid header name"))?,
    })
}

/// `line` was parsed from `input`.
pub(super) fn value(input: &Bytes, line: &httparse::Header<'_>) -> Result<HeaderValue, Malformed> {
    HeaderValue::from_maybe_shared(input.slice_ref(line.value))
        .map_err(|_| Malformed("an invalid header value"))
}

fn idle_timeout(parameters: &[u8]) -> Option<Duration> {
    hop::tokens(parameters).find_map(|parameter| {
        let (name, seconds) = parameter.split_at_checked(b"timeout=".len())?;
        let seconds = decimal(seconds).filter(|_| name.eq_ignore_ascii_case(b"timeout="))?;
        Some(Duration::from_secs(seconds))
    })
}

/// Digits alone, unlike `str::parse`, and below 2^63, which every client and server can hold.
fn decimal(digits: &[u8]) -> Option<u64> {
    let number = digits.iter().try_fold(0_i64, |number, digit| {
        let digit = digit.is_ascii_digit().then(|| i64::from(digit - b'0'))?;
        number.checked_mul(10)?.checked_add(digit)
    })?;
    (!digits.is_empty()).then_some(number.unsigned_abs())
}
