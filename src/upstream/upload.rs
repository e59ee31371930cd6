//! A request's body on its way upstream, kept for a second sending while it is small.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame};
use hyper::body::Incoming;

use super::pipe::WORTH_A_PIPE;
use super::{Cause, Tap};

/// One pointer wide, since most requests have no body.
#[derive(Debug, Default)]
pub struct Upload(Option<Box<State>>);

#[derive(Debug)]
struct State {
    /// `None` once it has ended.
    source: Option<Incoming>,
    length: Option<u64>,
    received: u64,
    max: u64,
    scrub: fn(&mut HeaderMap),
    /// All that was received, until that passes `keep` bytes.
    kept: Option<Kept>,
    keep: usize,
    /// Frames to send again before the source is read further, last first.
    again: Vec<Frame<Bytes>>,
    /// Where the rest comes from, once `source` has given what it had.
    tap: Option<Rc<Tap>>,
}

#[derive(Debug, Default)]
struct Kept {
    /// Most bodies are one frame, which needs no copy.
    first: Bytes,
    /// A copy, since each frame may hold on to a far larger buffer.
    rest: Vec<u8>,
    trailers: Option<HeaderMap>,
}

impl Upload {
    /// Bodies up to this size can be sent again.
    pub const REPLAY_LIMIT: usize = 64 * 1024;

    /// `length` is what the upstream is promised, and `max` the most that is accepted; `scrub`
    /// edits the trailers.
    pub fn new(
        source: Incoming,
        length: Option<u64>,
        max: Option<u64>,
        scrub: fn(&mut HeaderMap),
    ) -> Self {
        Self(Some(Box::new(State {
            source: Some(source),
            length,
            received: 0,
            max: max.unwrap_or(u64::MAX),
            scrub,
            kept: Some(Kept::default()),
            keep: 0,
            again: Vec::new(),
            tap: None,
        })))
    }

    /// A body that is at hand.
    pub fn whole(data: Bytes, trailers: Option<HeaderMap>) -> Self {
        if data.is_empty() && trailers.is_none() {
            return Self::default();
        }
        let received = data.len() as u64;
        let mut upload = Self(Some(Box::new(State {
            source: None,
            length: trailers.is_none().then_some(received),
            received,
            max: u64::MAX,
            scrub: |_| {},
            kept: Some(Kept {
                first: data,
                rest: Vec::new(),
                trailers,
            }),
            keep: usize::MAX,
            again: Vec::new(),
            tap: None,
        })));
        upload.rewind();
        upload
    }

    /// Holds the body for sending again if it is no longer than `most`. Only before it is read.
    pub fn keep(&mut self, most: usize) {
        if let Some(state) = self
            .0
            .as_mut()
            .filter(|state| state.length <= Some(most as u64))
        {
            state.keep = most;
        }
    }

    /// Leads the body past hyper, if it is long and nothing needs to see it. Only before it is read.
    pub fn divert(&mut self) -> Option<Rc<Tap>> {
        let state = self
            .0
            .as_mut()
            .filter(|state| state.length >= Some(WORTH_A_PIPE) && state.keep == 0)?;
        state.tap = Tap::new().map(Rc::new);
        state.tap.clone()
    }

    pub(super) fn tap(&self) -> Option<&Tap> {
        self.0.as_ref()?.tap.as_deref()
    }

    pub fn is_announced_too_large(&self) -> bool {
        self.0
            .as_ref()
            .is_some_and(|state| state.length > Some(state.max))
    }

    /// Whether the request has no body at all.
    pub fn is_absent(&self) -> bool {
        self.0.is_none()
    }

    pub fn length(&self) -> Option<u64> {
        self.0.as_ref().map_or(Some(0), |state| state.length)
    }

    pub fn received(&self) -> u64 {
        self.0.as_ref().map_or(0, |state| state.received())
    }

    /// Whether the client has sent all of it.
    pub fn is_complete(&self) -> bool {
        self.0
            .as_ref()
            .is_none_or(|state| state.source.is_none() || state.length == Some(state.received()))
    }

    /// The whole body and its trailers, if it is complete and was kept.
    pub fn copy(&self) -> Option<(Bytes, Option<HeaderMap>)> {
        let Some(state) = &self.0 else {
            return Some((Bytes::new(), None));
        };
        let kept = state.kept.as_ref().filter(|_| self.is_complete())?;
        Some((
            [&kept.first[..], &kept.rest].concat().into(),
            kept.trailers.clone(),
        ))
    }

    /// Starts again from the first byte, if nothing that was read has been let go.
    pub fn rewind(&mut self) -> bool {
        let Some(state) = &mut self.0 else {
            return true;
        };
        let Some(kept) = &state.kept else {
            return false;
        };
        let data = [Bytes::copy_from_slice(&kept.rest), kept.first.clone()];
        let data = data
            .into_iter()
            .filter(|data| !data.is_empty())
            .map(Frame::data);
        state.again = kept
            .trailers
            .clone()
            .map(Frame::trailers)
            .into_iter()
            .chain(data)
            .collect();
        true
    }

    /// Gives up what the client has yet to send.
    pub fn take_rest(&mut self) -> Option<Incoming> {
        self.0.as_mut()?.source.take()
    }

    /// Whether the frame last given was the final one, as far as is known.
    pub(super) fn is_drained(&self) -> bool {
        self.0
            .as_ref()
            .is_none_or(|state| state.source.is_none() && state.again.is_empty())
    }

    /// The next frame, whose data is never empty.
    pub(super) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Cause>> {
        let Some(state) = &mut self.0 else {
            return Poll::Ready(Ok(None));
        };
        if let Some(frame) = state.again.pop() {
            return Poll::Ready(Ok(Some(frame)));
        }
        if let Some(tap) = state.tap.as_ref().filter(|tap| tap.has_flowed()) {
            return match tap.left() {
                _ if tap.is_cut() => Poll::Ready(Err(Cause::ClientBody)),
                Some(0) if tap.is_empty() => Poll::Ready(Ok(None)),
                _ => Poll::Pending,
            };
        }
        while let Some(source) = &mut state.source {
            let Poll::Ready(frame) = Pin::new(&mut *source).poll_frame(cx) else {
                state.open_tap(cx);
                return Poll::Pending;
            };
            let Some(frame) = frame else {
                state.source = None;
                break;
            };
            let mut frame = frame.map_err(|_| Cause::ClientBody)?;
            if source.is_end_stream() || frame.is_trailers() {
                state.source = None;
            }
            state.note(&mut frame)?;
            if state.length == Some(state.received) {
                state.open_tap(cx);
            }
            if frame.data_ref().is_none_or(|data| !data.is_empty()) {
                return Poll::Ready(Ok(Some(frame)));
            }
        }
        let short = state.length.is_some_and(|length| length != state.received);
        Poll::Ready(if short {
            Err(Cause::ClientBody)
        } else {
            Ok(None)
        })
    }
}

impl State {
    fn received(&self) -> u64 {
        let left = self.tap.as_ref().and_then(|tap| tap.left());
        self.length
            .zip(left)
            .map_or(self.received, |(length, left)| length - left)
    }

    fn open_tap(&mut self, cx: &mut Context<'_>) {
        if let (Some(tap), Some(length)) = (&self.tap, self.length) {
            tap.open(cx, length - self.received);
            self.kept = self.kept.take().filter(|_| !tap.has_flowed());
        }
    }

    fn note(&mut self, frame: &mut Frame<Bytes>) -> Result<(), Cause> {
        if let Some(trailers) = frame.trailers_mut() {
            (self.scrub)(trailers);
            if let Some(kept) = &mut self.kept {
                kept.trailers = Some(trailers.clone());
            }
        }
        let Some(data) = frame.data_ref() else {
            return Ok(());
        };
        self.received += data.len() as u64;
        if self.received > self.max {
            return Err(Cause::BodyTooLarge);
        }
        // Bytes past the promised length would be read upstream as another request.
        if self.length.is_some_and(|length| self.received > length) {
            return Err(Cause::ClientBody);
        }
        match &mut self.kept {
            _ if self.received > self.keep as u64 => self.kept = None,
            Some(kept) if kept.first.is_empty() => kept.first = data.clone(),
            Some(kept) => kept.rest.extend_from_slice(data),
            None => {}
        }
        Ok(())
    }
}
