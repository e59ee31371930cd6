//! A request's body on its way upstream, kept for a second sending while it is small.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;

use super::buffer::Buffer;
use super::failure::Cause;
use super::memory::{MemoryLimit, Reservation};
use super::pipe::{MIN_SPLICE, Pipe};
use super::source::{Chunk, Source};

/// What all bodies together may keep beyond [`Upload::REPLAY_LIMIT`] each.
static KEPT: MemoryLimit = MemoryLimit::new(64 << 20);

/// One pointer wide, since most requests have no body.
#[derive(Default)]
pub struct Upload(Option<Box<State>>);

struct State {
    /// `None` once it has ended.
    source: Option<Box<dyn Source>>,
    /// What the upstream is promised.
    length: Option<u64>,
    received: u64,
    /// Sent since [`Upload::take_sent`] was last called.
    uncounted: u64,
    max_size: u64,
    /// Received, and to be sent before the source is read further.
    unsent: Buffer,
    /// Counts what was read ahead, until it has been sent.
    read_ahead: Option<Reservation>,
    /// All that was sent, until that passes `keep` bytes.
    sent: Option<Buffer>,
    keep: usize,
    kept: Reservation,
    filter_trailers: fn(&mut HeaderMap),
}

impl Upload {
    /// Bodies up to this size can be sent again, however many there are.
    pub const REPLAY_LIMIT: usize = 64 * 1024;

    pub fn new(
        source: Box<dyn Source>,
        length: Option<u64>,
        filter_trailers: fn(&mut HeaderMap),
    ) -> Self {
        Self(Some(Box::new(State {
            source: Some(source),
            length,
            filter_trailers,
            ..State::default()
        })))
    }

    /// A body that is at hand.
    pub fn whole(data: Bytes, trailers: Option<HeaderMap>) -> Self {
        if data.is_empty() && trailers.is_none() {
            return Self::default();
        }
        let mut state = Box::new(State {
            length: trailers.is_none().then_some(data.len() as u64),
            received: data.len() as u64,
            keep: usize::MAX,
            ..State::default()
        });
        state.unsent.push(&Chunk::Data(data));
        state.unsent.trailers = trailers;
        Self(Some(state))
    }

    /// Fails the body once it passes `max_size`. False if it is announced to.
    pub fn limit(&mut self, max_size: u64) -> bool {
        self.0.as_mut().is_none_or(|state| {
            state.max_size = max_size;
            state.length.unwrap_or(state.received) <= max_size
        })
    }

    /// Holds the body for sending again, unless it is announced as longer than `most`. Call it before
    /// sending. A body that is held is never spliced.
    pub fn keep(&mut self, most: usize) {
        if let Some(state) = self.0.as_mut().filter(|s| s.length <= Some(most as u64)) {
            state.keep = state.keep.max(most);
        }
    }

    /// Frees what was kept, once no further attempt can follow.
    pub fn stop_keeping(&mut self) {
        if let Some(state) = &mut self.0 {
            state.stop_keeping();
        }
    }

    /// Reads the next data before it is to be sent, and holds it. `None` at the end of the body.
    pub fn poll_read_ahead(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Cause>> {
        let Some(state) = &mut self.0 else {
            return Poll::Ready(Ok(None));
        };
        let chunk = ready!(state.poll_source(cx, None))?;
        chunk.iter().for_each(|chunk| state.unsent.push(chunk));
        Poll::Ready(Ok(match chunk {
            Some(Chunk::Data(data)) => Some(data),
            _ => None,
        }))
    }

    /// Keeps `memory` reserved until what was read ahead has been sent.
    pub fn hold(&mut self, memory: Reservation) {
        if let Some(state) = &mut self.0 {
            state.read_ahead = Some(memory);
        }
    }

    /// Sends a body that was read to its end with its length, which leaves no place for trailers.
    pub fn fix_length(&mut self) {
        if let Some(state) = self.0.as_mut().filter(|state| state.source.is_none()) {
            (state.length, state.unsent.trailers) = (Some(state.received), None);
        }
    }

    /// Puts another source in front of the client's.
    pub fn wrap_source(&mut self, wrap: impl FnOnce(Box<dyn Source>) -> Box<dyn Source>) {
        if let Some(state) = &mut self.0 {
            state.source = state.source.take().map(wrap);
        }
    }

    /// Whether the request has no body at all.
    pub fn is_absent(&self) -> bool {
        self.0.is_none()
    }

    pub fn length(&self) -> Option<u64> {
        self.0.as_ref().map_or(Some(0), |state| state.length)
    }

    pub fn received(&self) -> u64 {
        self.0.as_ref().map_or(0, |state| state.received)
    }

    /// How many bytes have gone upstream since the last call, resent ones included.
    pub fn take_sent(&mut self) -> u64 {
        (self.0.as_mut()).map_or(0, |state| std::mem::take(&mut state.uncounted))
    }

    /// The whole body and its trailers, if the client has sent all of it and it was kept.
    pub fn copy(&self) -> Option<(Bytes, Option<HeaderMap>)> {
        let Some(state) = &self.0 else {
            return Some((Bytes::new(), None));
        };
        let is_complete = state.source.is_none() || state.length == Some(state.received);
        let (sent, unsent) = (state.sent.as_ref().filter(|_| is_complete)?, &state.unsent);
        let data = [sent.data(), unsent.data()].as_flattened().concat();
        Some((
            data.into(),
            sent.trailers.clone().or(unsent.trailers.clone()),
        ))
    }

    pub fn can_rewind(&self) -> bool {
        self.0.as_ref().is_none_or(|state| state.sent.is_some())
    }

    /// Starts again from the first byte, if all that was sent has been kept.
    pub fn rewind(&mut self) -> bool {
        let Some(state) = &mut self.0 else {
            return true;
        };
        let Some(sent) = &mut state.sent else {
            return false;
        };
        while let Some(chunk) = state.unsent.pop() {
            sent.push(&chunk);
        }
        state.unsent = std::mem::take(sent);
        true
    }

    /// Whether the body is long, and nothing needs to see the rest of it.
    pub(super) fn can_splice(&self) -> bool {
        self.0.as_ref().is_some_and(|state| {
            state.length >= Some(state.received + MIN_SPLICE)
                && state.keep == 0
                && state.source.as_ref().is_some_and(|s| s.can_splice())
        })
    }

    /// Whether the chunk last given was the final one, as far as is known.
    pub(super) fn is_end_stream(&self) -> bool {
        (self.0.as_ref()).is_none_or(|state| state.source.is_none() && state.unsent.is_empty())
    }

    /// The next chunk to send, which is never empty data. See [`Source::poll_chunk`] for `pipe`.
    pub(super) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        pipe: Option<&mut Pipe>,
    ) -> Poll<Result<Option<Chunk>, Cause>> {
        let Some(state) = &mut self.0 else {
            return Poll::Ready(Ok(None));
        };
        let chunk = match state.unsent.pop() {
            None => ready!(state.poll_source(cx, pipe))?,
            chunk => chunk,
        };
        if let Some(chunk) = &chunk {
            state.note_sent(chunk);
        }
        state.read_ahead.take_if(|_| state.unsent.is_empty());
        Poll::Ready(Ok(chunk))
    }
}

impl State {
    fn poll_source(
        &mut self,
        cx: &mut Context<'_>,
        mut pipe: Option<&mut Pipe>,
    ) -> Poll<Result<Option<Chunk>, Cause>> {
        while let Some(source) = &mut self.source {
            let mut chunk = ready!(source.poll_chunk(cx, pipe.as_deref_mut()))?;
            if source.is_end_stream() || matches!(chunk, None | Some(Chunk::Trailers(_))) {
                self.source = None;
            }
            self.received += chunk.as_ref().map_or(0, Chunk::size) as u64;
            if self.received > self.max_size {
                return Poll::Ready(Err(Cause::BodyTooLarge));
            }
            // Bytes past the promised length would be read upstream as another request.
            if self.length.is_some_and(|length| self.received > length) {
                return Poll::Ready(Err(Cause::ClientBody));
            }
            match &mut chunk {
                None => break,
                Some(Chunk::Data(data)) if data.is_empty() => continue,
                Some(Chunk::Trailers(trailers)) => (self.filter_trailers)(trailers),
                Some(_) => {}
            }
            return Poll::Ready(Ok(chunk));
        }
        Poll::Ready(match self.length {
            Some(length) if length != self.received => Err(Cause::ClientBody),
            _ => Ok(None),
        })
    }

    fn note_sent(&mut self, chunk: &Chunk) {
        self.uncounted += chunk.size() as u64;
        let Some(sent) = &mut self.sent else { return };
        let size = sent.size() + chunk.size();
        if size <= self.keep && self.kept.grow_to(size.saturating_sub(Upload::REPLAY_LIMIT)) {
            sent.push(chunk);
        } else {
            self.stop_keeping();
        }
    }

    fn stop_keeping(&mut self) {
        (self.sent, self.kept) = (None, Reservation::new(&KEPT));
    }
}

impl Default for State {
    fn default() -> Self {
        Self {
            source: None,
            length: None,
            received: 0,
            uncounted: 0,
            max_size: u64::MAX,
            unsent: Buffer::default(),
            read_ahead: None,
            sent: Some(Buffer::default()),
            keep: 0,
            kept: Reservation::new(&KEPT),
            filter_trailers: |_| {},
        }
    }
}
