//! A response's body on its way to the client.

mod duplex;
mod filter;
mod relay;
mod tunnel;

use std::any::Any;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::Frame;

use super::error::Error;
use super::log_record::LogRecord;
use crate::upstream::{Cause, Exchange, Pipe, Upload};
use duplex::ResponseHalf;
pub(super) use filter::Filter;
use filter::Filtered;
pub(super) use relay::Relay;
pub use tunnel::Tunnel;

/// Dropping it frees the upstream's connection and lowers the gauges, however far it got.
#[derive(Default)]
pub struct Body {
    kind: Kind,
    /// How long the client may leave what it was given. `None` for our own short answers.
    pub send_timeout: Option<Duration>,
    /// The upstream accepted the request before its body ended, and waits for the rest.
    pub awaits_upload: bool,
    /// The upstream reset its stream with this code before it answered. A server that has streams
    /// does the same, in place of sending this response.
    pub reset: Option<h2::Reason>,
    pub(super) log: Option<Rc<LogRecord>>,
    held: Option<Rc<dyn Any>>,
}

#[derive(Default)]
enum Kind {
    #[default]
    Ended,
    Text(Bytes),
    Upstream(Relay),
    Duplex(ResponseHalf),
    Filtered(Box<Filtered<Body>>),
    /// The response is a 101.
    Switching(Relay),
}

impl Body {
    pub(super) fn full(text: Bytes) -> Self {
        let kind = if text.is_empty() {
            Kind::Ended
        } else {
            Kind::Text(text)
        };
        Self {
            kind,
            ..Self::default()
        }
    }

    /// Makes this the body of an upstream's response.
    pub(super) fn relay(&mut self, relay: Relay, is_switching: bool, send_timeout: Duration) {
        self.send_timeout = Some(send_timeout);
        self.kind = if is_switching {
            Kind::Switching(relay)
        } else if relay.is_over() {
            relay.release();
            Kind::Ended
        } else {
            Kind::Upstream(relay)
        };
    }

    /// Keeps `guard` alive until the body, or the tunnel that follows it, has ended.
    pub(super) fn hold(&mut self, guard: Rc<dyn Any>) {
        self.held = Some(match self.held.take() {
            Some(earlier) => Rc::new((earlier, guard)),
            None => guard,
        });
    }

    /// Passes the frames through `filter`, if there are to be any.
    pub(super) fn filter(&mut self, filter: impl Filter<Self> + 'static) {
        if !self.is_end_stream() {
            let inner = Self {
                kind: std::mem::take(&mut self.kind),
                ..Self::default()
            };
            let filter = Box::new(filter);
            self.kind = Kind::Filtered(Box::new(Filtered { filter, inner }));
        }
    }

    /// The next frame. After an error the response is cut, and the client must be able to tell.
    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Cause>> {
        let frame = match &mut self.kind {
            Kind::Ended | Kind::Switching(_) => None,
            Kind::Text(text) => {
                let text = std::mem::take(text);
                self.kind = Kind::Ended;
                Some(Frame::data(text))
            }
            Kind::Filtered(filtered) => {
                let Filtered { filter, inner } = &mut **filtered;
                let result = ready!(filter.poll_frame(cx, inner));
                if filter.is_done() {
                    self.kind = std::mem::take(&mut inner.kind);
                }
                result.inspect_err(|cause| self.note_cut(cause))?
            }
            _ => ready!(self.poll_exchange(cx, Relay::poll_frame))?,
        };
        self.count(
            frame
                .as_ref()
                .and_then(Frame::data_ref)
                .map_or(0, Bytes::len),
        );
        Poll::Ready(Ok(frame))
    }

    pub fn is_end_stream(&self) -> bool {
        matches!(self.kind, Kind::Ended | Kind::Switching(_))
    }

    /// Whether the rest is long, and can be had through a pipe.
    pub fn can_splice(&self) -> bool {
        self.exchange_is(Exchange::can_splice)
    }

    /// Moves the next bytes into `pipe`, which is empty. Only if `can_splice` said so.
    pub fn poll_splice(
        &mut self,
        cx: &mut Context<'_>,
        pipe: &mut Pipe,
    ) -> Poll<Result<(), Cause>> {
        let count = ready!(self.poll_exchange(cx, |relay, cx| relay.poll_splice(cx, pipe)))?;
        self.count(count);
        Poll::Ready(Ok(()))
    }

    /// What is to carry the connection after a 101.
    pub fn take_tunnel(&mut self) -> Option<Tunnel> {
        let Kind::Switching(relay) = std::mem::take(&mut self.kind) else {
            return None;
        };
        Tunnel::new(relay, self.send_timeout?, self.log.take(), self.held.take())
    }

    /// The exchange, if some of its request is still to be sent.
    pub(super) fn exchange_if_sending(&self) -> Option<&Exchange> {
        match &self.kind {
            Kind::Upstream(relay) if relay.exchange.is_sending() => Some(&relay.exchange),
            _ => None,
        }
    }

    /// Returns a future that sends the rest of `upload`, whether or not this body is being read.
    pub(super) fn split(
        &mut self,
        upload: Upload,
        outlives_response: bool,
    ) -> Option<impl Future<Output = ()> + use<>> {
        let Kind::Upstream(relay) = std::mem::take(&mut self.kind) else {
            return None;
        };
        let is_finished = relay.exchange.is_finished();
        let (response, send) = duplex::split(relay, upload, outlives_response);
        if !is_finished {
            self.kind = Kind::Duplex(response);
        }
        Some(send)
    }

    /// An answer to HEAD has no text. An upstream sends none, and this drops our own.
    pub(super) fn omit_text(&mut self) {
        if matches!(self.kind, Kind::Text(_)) {
            self.kind = Kind::Ended;
        }
    }

    fn poll_exchange<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Relay, &mut Context<'_>) -> Poll<Result<T, Cause>>,
    ) -> Poll<Result<T, Cause>> {
        let result = ready!(match &mut self.kind {
            Kind::Upstream(relay) => poll(relay, cx),
            Kind::Duplex(half) => half.poll_with(cx, poll),
            _ => Poll::Ready(Err(Cause::Closed(None))),
        });
        if let Err(cause) = &result {
            self.note_cut(cause);
        }
        if self.exchange_is(Exchange::is_finished)
            && let Kind::Upstream(relay) = std::mem::take(&mut self.kind)
        {
            relay.release();
        }
        Poll::Ready(result)
    }

    fn exchange_is(&self, test: impl FnOnce(&Exchange) -> bool) -> bool {
        match &self.kind {
            Kind::Upstream(relay) => test(&relay.exchange),
            Kind::Duplex(half) => half.is(test),
            _ => false,
        }
    }

    fn note_cut(&self, cause: &Cause) {
        if let Some(log) = &self.log {
            log.note(|outcome| outcome.error = Some(Error::of(cause)));
        }
    }

    fn count(&self, bytes: usize) {
        if let Some(log) = &self.log {
            log.note(|outcome| outcome.bytes_out += bytes as u64);
        }
    }
}
