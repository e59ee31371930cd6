//! The writing half of an exchange: the head, then the body as fast as both sides allow.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::AsyncWrite;

use super::encode::{self, Framing};
use crate::upstream::dial::Stream;
use crate::upstream::failure::Cause;
use crate::upstream::head::RequestHead;
use crate::upstream::pipe::Pipe;
use crate::upstream::source::Chunk;
use crate::upstream::upload::Upload;

/// Data up to this size is copied behind the bytes before it, to go out in the same write.
const JOIN_LIMIT: usize = 16 * 1024;

thread_local! {
    /// A head is nearly always written at once, so connections pass one warm buffer around.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[derive(Debug, Default)]
pub(super) struct Sender {
    /// Goes out first, from `written` on.
    text: Vec<u8>,
    written: usize,
    data: Bytes,
    /// Goes out last. Only a long body has one.
    pub pipe: Option<Pipe>,
    framing: Framing,
    /// The last chunk's data still needs its CRLF.
    chunk_open: bool,
    title_case: bool,
    pub phase: Phase,
    /// Whether any byte has been written.
    pub began: bool,
    /// Set when bytes are written, for the caller to clear.
    pub progressed: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    /// The body is held back until the upstream asks for it.
    AwaitingContinue,
    Body,
    /// All is encoded, and some may be unwritten.
    Flushing,
    #[default]
    Done,
    /// Writing failed. The upstream may have answered first.
    Broken,
}

impl Sender {
    pub fn new(
        head: &impl RequestHead,
        authority: &str,
        upload: &Upload,
        title_case: bool,
    ) -> Self {
        let (framing, phase) = match upload.length() {
            Some(0) => (Framing::Absent, Phase::Flushing),
            length => (
                length.map_or(Framing::Chunked, Framing::Length),
                if head.expects_continue() {
                    Phase::AwaitingContinue
                } else {
                    Phase::Body
                },
            ),
        };
        let mut text = SPARE.take();
        encode::head(&mut text, head, authority, framing, title_case);
        Self {
            text,
            framing,
            title_case,
            phase,
            ..Self::default()
        }
    }

    /// Whether bytes are waiting for the upstream to read.
    pub fn is_blocked(&self) -> bool {
        self.pipe.as_ref().is_some_and(|pipe| !pipe.is_empty())
            || !self.text.is_empty()
            || !self.data.is_empty()
            || self.phase == Phase::Flushing
    }

    /// Writes what it can. Only the client's failures are errors.
    pub fn send(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        upload: &mut Upload,
    ) -> Result<(), Cause> {
        if matches!(self.phase, Phase::Done | Phase::Broken) {
            return Ok(());
        }
        // A small body is kept, so reading it before the head is written risks nothing.
        let small = matches!(self.framing, Framing::Length(length) if length <= JOIN_LIMIT as u64);
        if small
            && !self.began
            && self.phase == Phase::Body
            && let Poll::Ready(chunk) = upload.poll_chunk(cx, None)
        {
            self.push(chunk?);
        }
        loop {
            match self.poll_write_all(cx, stream) {
                Poll::Pending => return Ok(()),
                Poll::Ready(Ok(())) => {}
                Poll::Ready(Err(_)) => {
                    *self = Self {
                        phase: Phase::Broken,
                        began: self.began,
                        progressed: true,
                        ..Self::default()
                    };
                    return Ok(());
                }
            }
            match self.phase {
                Phase::Body => match upload.poll_chunk(cx, self.pipe.as_mut()) {
                    Poll::Ready(chunk) => self.push(chunk?),
                    Poll::Pending => return Ok(()),
                },
                Phase::Flushing => {
                    (self.phase, self.pipe) = (Phase::Done, None);
                    SPARE.set(std::mem::take(&mut self.text));
                    return Ok(());
                }
                _ => return Ok(()),
            }
        }
    }

    fn push(&mut self, chunk: Option<Chunk>) {
        if let (Framing::Length(left), Some(chunk)) = (&mut self.framing, &chunk) {
            *left = left.saturating_sub(chunk.size() as u64);
            if *left == 0 {
                self.phase = Phase::Flushing;
            }
        }
        let trailers = match chunk {
            Some(Chunk::Data(data)) => return self.push_data(data),
            Some(Chunk::Spliced(_)) => return,
            Some(Chunk::Trailers(trailers)) => Some(trailers),
            None => None,
        };
        if self.framing == Framing::Chunked {
            encode::last_chunk(&mut self.text, trailers.as_ref(), self.title_case);
        }
        self.phase = Phase::Flushing;
    }

    fn push_data(&mut self, data: Bytes) {
        if self.framing == Framing::Chunked {
            encode::chunk_size(&mut self.text, data.len());
            self.chunk_open = true;
        }
        if self.text.is_empty() || data.len() > JOIN_LIMIT {
            self.data = data;
            return;
        }
        self.text.extend_from_slice(&data);
        if std::mem::take(&mut self.chunk_open) {
            self.text.extend_from_slice(b"\r\n");
        }
    }

    fn poll_write_all(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
    ) -> Poll<io::Result<()>> {
        ready!(self.poll_write(cx, stream))?;
        while let Some(pipe) = self.pipe.as_mut().filter(|pipe| !pipe.is_empty()) {
            let Stream::Tcp(stream) = stream else {
                return Poll::Ready(Err(io::ErrorKind::Unsupported.into()));
            };
            ready!(pipe.poll_drain(cx, stream))?;
            self.progressed = true;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, stream: &mut Stream) -> Poll<io::Result<()>> {
        loop {
            let stream = Pin::new(&mut *stream);
            let text = &self.text[self.written..];
            let count = match (text, &self.data[..]) {
                ([], []) => {
                    // Some servers pass on a chunk only when its CRLF has come.
                    self.text.clear();
                    self.written = 0;
                    if !std::mem::take(&mut self.chunk_open) {
                        return stream.poll_flush(cx);
                    }
                    self.text.extend_from_slice(b"\r\n");
                    continue;
                }
                (only, []) | ([], only) => ready!(stream.poll_write(cx, only))?,
                (text, data) => ready!(
                    stream.poll_write_vectored(cx, &[IoSlice::new(text), IoSlice::new(data)])
                )?,
            };
            if count == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            let of_text = count.min(text.len());
            self.written += of_text;
            self.data.advance(count - of_text);
            if self.data.is_empty() {
                self.data = Bytes::new();
            }
            (self.began, self.progressed) = (true, true);
        }
    }
}
