//! Checks a stream's frames before `h3` reads them. No I/O.
//!
//! `h3` 0.0.8 trusts the client too far. It buffers any frame but DATA whole, whatever its length. It
//! reads ahead without bound among tiny DATA frames, takes an empty one for the end of the body,
//! and panics if the stream ends within one. So it gets only the frames that it knows, one piece
//! at a time and within a budget.

use std::fmt;

use bytes::{Buf, Bytes};

const CONTROL_STREAM: u64 = 0;
const DATA: u64 = 0;
const MAX_PUSH_ID: u64 = 0xd;

/// The frames up to this type are defined, or forbidden since they are HTTP/2's.
const LAST_RESERVED: u64 = 9;

/// For all that a client ever says on its control stream.
const CONTROL_BUDGET: u64 = 16 * 1024;

pub struct FrameFilter {
    state: State,
    /// An unfinished stream type or frame header.
    partial: Vec<u8>,
    /// How much more may be passed on, not counting a request's DATA.
    budget: u64,
    is_request: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    StreamType,
    Header,
    Payload {
        left: u64,
        is_wanted: bool,
    },
    /// A stream that `h3` does not read past its type.
    Unframed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameError {
    TooLarge,
    Cut,
}

impl FrameFilter {
    /// `budget` is for the head and the trailers together.
    pub fn request(budget: u64) -> Self {
        Self {
            state: State::Header,
            partial: Vec::new(),
            budget,
            is_request: true,
        }
    }

    pub fn one_way() -> Self {
        Self {
            state: State::StreamType,
            is_request: false,
            ..Self::request(CONTROL_BUDGET)
        }
    }

    /// Consumes `input` up to the next piece to pass on: a frame's header, or part of its payload.
    pub fn next(&mut self, input: &mut Bytes) -> Result<Option<Bytes>, FrameError> {
        while !input.is_empty() {
            let piece = match self.state {
                State::Unframed => Some(std::mem::take(input)),
                State::Payload { left, is_wanted } => {
                    let piece = input.split_to(left.min(input.len() as u64) as usize);
                    self.expect(left - piece.len() as u64, is_wanted);
                    is_wanted.then_some(piece)
                }
                State::StreamType | State::Header => {
                    self.partial.push(input.get_u8());
                    self.header()?
                }
            };
            if piece.is_some() {
                return Ok(piece);
            }
        }
        Ok(None)
    }

    /// Notes the end of the stream.
    pub fn end(&self) -> Result<(), FrameError> {
        let is_cut = matches!(self.state, State::Payload { .. }) || !self.partial.is_empty();
        if is_cut { Err(FrameError::Cut) } else { Ok(()) }
    }

    /// What `partial` holds, if it is whole and wanted.
    fn header(&mut self) -> Result<Option<Bytes>, FrameError> {
        let Some((kind, rest)) = varint(&self.partial) else {
            return Ok(None);
        };
        if self.state == State::StreamType {
            self.state = match kind {
                CONTROL_STREAM => State::Header,
                _ => State::Unframed,
            };
            return Ok(Some(std::mem::take(&mut self.partial).into()));
        }
        let Some((length, _)) = varint(rest) else {
            return Ok(None);
        };
        let header = std::mem::take(&mut self.partial);
        let is_body = self.is_request && kind == DATA;
        let is_wanted = match is_body {
            true => length > 0,
            false => kind <= LAST_RESERVED || kind == MAX_PUSH_ID,
        };
        if is_wanted && !is_body {
            let size = header.len() as u64 + length;
            self.budget = self.budget.checked_sub(size).ok_or(FrameError::TooLarge)?;
        }
        self.expect(length, is_wanted);
        Ok(is_wanted.then(|| header.into()))
    }

    fn expect(&mut self, left: u64, is_wanted: bool) {
        self.state = match left {
            0 => State::Header,
            left => State::Payload { left, is_wanted },
        };
    }
}

/// The number at the start of `bytes` (RFC 9000, 16), if all of it is there, and what follows it.
fn varint(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let (first, rest) = bytes.split_first()?;
    let (digits, rest) = rest.split_at_checked((1 << (first >> 6)) - 1)?;
    let high = u64::from(first & 0x3f);
    let number = (digits.iter()).fold(high, |number, &digit| number << 8 | u64::from(digit));
    Some((number, rest))
}

impl fmt::Display for FrameError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooLarge => "a frame is far larger than max_header_size",
            Self::Cut => "the stream ends within a frame",
        })
    }
}

impl std::error::Error for FrameError {}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is passed on of a whole stream, which must not depend on the pieces that it comes in.
    fn filter(new: impl Fn() -> FrameFilter, stream: &[u8]) -> Result<Vec<u8>, FrameError> {
        let in_pieces = |size| {
            let (mut filter, mut passed) = (new(), Vec::new());
            for mut input in stream.chunks(size).map(Bytes::copy_from_slice) {
                while let Some(piece) = filter.next(&mut input)? {
                    passed.extend(piece);
                }
            }
            filter.end().map(|()| passed)
        };
        for size in 1..4 {
            assert_eq!(in_pieces(size), in_pieces(usize::MAX));
        }
        in_pieces(usize::MAX)
    }

    fn request(stream: &[u8]) -> Result<Vec<u8>, FrameError> {
        filter(|| FrameFilter::request(8), stream)
    }

    #[test]
    fn unknown_and_empty_frames_are_dropped() {
        let stream = b"\x21\x02??\x01\x02hd\x00\x00\x40\x41\x01?\x00\x40\x09some data";
        assert_eq!(request(stream).unwrap(), b"\x01\x02hd\x00\x40\x09some data");
    }

    #[test]
    fn the_head_and_the_trailers_share_the_budget() {
        assert!(request(b"\x01\x02hd\x01\x02tr").is_ok());
        assert_eq!(request(b"\x01\x02hd\x01\x03"), Err(FrameError::TooLarge));
        let largest = b"\x01\xff\xff\xff\xff\xff\xff\xff\xff";
        assert_eq!(request(largest), Err(FrameError::TooLarge));
    }

    #[test]
    fn a_stream_ends_only_between_frames() {
        for cut in [
            &b"\x00"[..],
            b"\x00\x40",
            b"\x00\x02",
            b"\x00\x02a",
            b"\x21\x01",
        ] {
            assert_eq!(request(cut), Err(FrameError::Cut));
        }
    }

    #[test]
    fn of_the_one_way_streams_only_the_control_stream_has_frames() {
        let one_way = |stream: &[u8]| filter(FrameFilter::one_way, stream);
        assert_eq!(one_way(b"\x00\x04\x00\x21\x01?").unwrap(), b"\x00\x04\x00");
        assert_eq!(one_way(b"\x02\x21\x09").unwrap(), b"\x02\x21\x09");
        let endless = [&b"\x00"[..], &b"\x00\x01?".repeat(6000)].concat();
        assert_eq!(one_way(&endless), Err(FrameError::TooLarge));
    }
}
