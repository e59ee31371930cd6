//! One response, from bytes in any pieces to a head and frames.

use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, StatusCode};
use http_body::Frame;

use super::chunked::Chunks;
use super::head;
pub use super::head::Malformed;
use crate::upstream::head::ResponseHead;

/// An upstream that sends more interim responses than this is not going to answer.
const MAX_INTERIM: u16 = 1000;

#[derive(Debug, Default)]
pub struct Decoder {
    state: State,
    max_head: usize,
    /// The request was HEAD.
    bodyless: bool,
    interim: u16,
    continued: bool,
    keep_alive: bool,
    idle_timeout: Option<Duration>,
}

#[derive(Debug, Default)]
enum State {
    #[default]
    Head,
    PartialHead(BytesMut),
    Length(u64),
    Chunked(Chunks),
    UntilClose,
    Done,
}

impl Decoder {
    pub fn new(max_head: usize, request_was_head: bool) -> Self {
        Self {
            max_head,
            bodyless: request_was_head,
            ..Self::default()
        }
    }

    /// Consumes `input` up to the end of the final head or of a 101, whose end-to-end headers
    /// replace what `headers` held. Interim heads are skipped.
    pub fn head(
        &mut self,
        input: &mut Bytes,
        headers: &mut HeaderMap,
    ) -> Result<Option<ResponseHead>, Malformed> {
        if let State::PartialHead(partial) = &mut self.state {
            let new = std::mem::take(input);
            partial.extend_from_slice(&new);
            // Parsing again for each byte of a long line would take quadratic time.
            if partial.len() < self.max_head && !new.contains(&b'\n') {
                return Ok(None);
            }
            *input = partial.split().freeze();
            self.state = State::Head;
        }
        while !input.is_empty() {
            let Some(parsed) = head::parse(input, self.max_head, headers)? else {
                self.state = State::PartialHead(std::mem::take(input).into());
                break;
            };
            input.advance(parsed.size);
            let status = parsed.head.status;
            if !status.is_informational() || status == StatusCode::SWITCHING_PROTOCOLS {
                self.begin_body(status, &parsed.hop, headers);
                return Ok(Some(parsed.head));
            }
            self.continued |= status == StatusCode::CONTINUE;
            self.interim += 1;
            if self.interim > MAX_INTERIM {
                return Err(Malformed("endless interim responses"));
            }
        }
        Ok(None)
    }

    /// After the head: consumes `input` up to the next frame, whose data is never empty.
    /// Bytes past the response's end stay in `input`.
    pub fn body(&mut self, input: &mut Bytes) -> Result<Option<Frame<Bytes>>, Malformed> {
        match &mut self.state {
            _ if input.is_empty() => Ok(None),
            State::Length(left) => {
                let data = input.split_to((*left).min(input.len() as u64) as usize);
                self.skip(data.len());
                Ok(Some(Frame::data(data)))
            }
            State::Chunked(chunks) => {
                let frame = chunks.decode(input, self.max_head)?;
                if chunks.is_done() {
                    self.state = State::Done;
                }
                Ok(frame)
            }
            State::UntilClose => Ok(Some(Frame::data(std::mem::take(input)))),
            State::Head | State::PartialHead(_) | State::Done => Ok(None),
        }
    }

    /// How much is left of a body whose length was given.
    pub fn left(&self) -> Option<u64> {
        match self.state {
            State::Length(left) => Some(left),
            _ => None,
        }
    }

    /// Notes that `count` bytes of such a body have gone by.
    pub fn skip(&mut self, count: usize) {
        if let State::Length(left) = self.state {
            self.state = match left - count as u64 {
                0 => State::Done,
                left => State::Length(left),
            };
        }
    }

    /// Notes the end of the stream, and says whether the response is whole.
    pub fn end(&mut self) -> bool {
        if matches!(self.state, State::UntilClose) {
            self.state = State::Done;
        }
        self.is_done()
    }

    pub fn is_done(&self) -> bool {
        matches!(self.state, State::Done)
    }

    /// Whether `100 Continue` has come.
    pub fn continued(&self) -> bool {
        self.continued
    }

    /// Whether the response is over and the connection may carry another.
    pub fn is_reusable(&self) -> bool {
        self.is_done() && self.keep_alive
    }

    /// Whether the connection lasts beyond this response.
    pub fn keeps_alive(&self) -> bool {
        self.keep_alive
    }

    /// How long the upstream says that it keeps an idle connection.
    pub fn idle_timeout(&self) -> Option<Duration> {
        self.idle_timeout
    }

    /// RFC 9112, 6.3.
    fn begin_body(&mut self, status: StatusCode, hop: &head::Hop, headers: &mut HeaderMap) {
        let has_content = !matches!(status.as_u16(), 101 | 204 | 304);
        if !has_content {
            headers.remove(CONTENT_LENGTH);
        }
        self.state = match hop.length {
            _ if self.bodyless || !has_content => State::Done,
            Some(0) => State::Done,
            Some(length) => State::Length(length),
            None if hop.chunked => State::Chunked(Chunks::default()),
            None => State::UntilClose,
        };
        // A 204 that announces a body may yet send it, and the next request would get it.
        let doubtful = status == StatusCode::NO_CONTENT && (hop.chunked || hop.length > Some(0));
        let lasts =
            status != StatusCode::SWITCHING_PROTOCOLS && !matches!(self.state, State::UntilClose);
        self.keep_alive = hop.keep_alive && lasts && !doubtful;
        self.idle_timeout = hop.idle_timeout;
    }
}
