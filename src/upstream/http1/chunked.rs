//! The chunked transfer coding of a response (RFC 9112, 7.1). Only CRLF ends a line.

use bytes::{Buf, Bytes};
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use http_body::Frame;

use super::head::{self, Malformed};
use crate::upstream::head::MAX_HEADERS;
use crate::upstream::hop;

/// The longest size line, extensions included.
const MAX_SIZE_LINE: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct Chunks {
    state: State,
    /// The unfinished size line, or the trailers so far.
    partial: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Size,
    Data(u64),
    DataCr,
    DataLf,
    Trailers,
    Done,
}

impl Chunks {
    /// Consumes `input` up to the next frame, or to the end of the body.
    pub fn decode(
        &mut self,
        input: &mut Bytes,
        max_trailers: usize,
    ) -> Result<Option<Frame<Bytes>>, Malformed> {
        while !input.is_empty() {
            match self.state {
                State::Size => {
                    if self.take_line(input, MAX_SIZE_LINE)? {
                        self.state =
                            match size(&self.partial).ok_or(Malformed("an invalid chunk size"))? {
                                0 => State::Trailers,
                                size => State::Data(size),
                            };
                        self.partial.clear();
                    }
                }
                State::Data(left) => {
                    let data = input.split_to(left.min(input.len() as u64) as usize);
                    let left = left - data.len() as u64;
                    self.state = if left == 0 {
                        State::DataCr
                    } else {
                        State::Data(left)
                    };
                    return Ok(Some(Frame::data(data)));
                }
                State::DataCr | State::DataLf => {
                    self.state = match (self.state, input.get_u8()) {
                        (State::DataCr, b'\r') => State::DataLf,
                        (State::DataLf, b'\n') => State::Size,
                        _ => return Err(Malformed("a chunk longer than its size")),
                    };
                }
                State::Trailers => {
                    let whole_line = self.take_line(input, max_trailers)?;
                    if whole_line && self.partial == b"\r\n" {
                        self.state = State::Done;
                    } else if whole_line && self.partial.ends_with(b"\r\n\r\n") {
                        let headers = trailers(&std::mem::take(&mut self.partial).into())?;
                        self.state = State::Done;
                        return Ok(Some(Frame::trailers(headers)));
                    }
                }
                State::Done => break,
            }
        }
        Ok(None)
    }

    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    /// Moves bytes to `partial` up to a line's end, and says whether it got there.
    fn take_line(&mut self, input: &mut Bytes, max: usize) -> Result<bool, Malformed> {
        let end = memchr::memchr(b'\n', input);
        let length = end.map_or(input.len(), |end| end + 1);
        if self.partial.len() + length > max {
            return Err(Malformed("an overlong chunk size or trailer"));
        }
        self.partial.extend_from_slice(&input[..length]);
        input.advance(length);
        if end.is_some() && !self.partial.ends_with(b"\r\n") {
            return Err(Malformed("a bare line feed among chunks"));
        }
        Ok(end.is_some())
    }
}

fn size(line: &[u8]) -> Option<u64> {
    let line = line.strip_suffix(b"\r\n")?;
    let (digits, rest) = line.split_at(
        line.iter()
            .take_while(|byte| byte.is_ascii_hexdigit())
            .count(),
    );
    let plain = rest
        .iter()
        .all(|&byte| byte == b'\t' || !byte.is_ascii_control());
    if !plain || !matches!(rest.trim_ascii_start(), [] | [b';', ..]) {
        return None;
    }
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

fn trailers(block: &Bytes) -> Result<HeaderMap, Malformed> {
    let mut slots = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let Ok(httparse::Status::Complete((_, lines))) = httparse::parse_headers(block, &mut slots)
    else {
        return Err(Malformed("invalid trailers"));
    };
    let mut headers = HeaderMap::new();
    for line in lines {
        let name = head::name(line)?;
        if !hop::is_hop_by_hop(&name) && name != CONTENT_LENGTH {
            headers.append(name, head::value(block, line)?);
        }
    }
    Ok(headers)
}
