//! An exchange whose response is being passed on.

use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use http_body::Frame;

use crate::proxy::in_flight::InFlight;
use crate::telemetry::stats::UpstreamCounters;
use crate::upstream::{Cause, ConnectionPool, Exchange, Pipe, Upload};

/// It counts the bytes that it passes. Dropping it unfinished cancels the request upstream.
pub struct Relay {
    pub exchange: Exchange,
    pub connections: Rc<ConnectionPool>,
    pub in_flight: InFlight,
}

impl Relay {
    #[inline]
    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Cause>> {
        let frame = ready!(self.exchange.poll_frame(cx))?;
        if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
            self.counters().received_bytes.add(data.len() as u64);
        }
        Poll::Ready(Ok(frame))
    }

    pub fn poll_splice(
        &mut self,
        cx: &mut Context<'_>,
        pipe: &mut Pipe,
    ) -> Poll<Result<usize, Cause>> {
        let count = ready!(self.exchange.poll_splice(cx, pipe))?;
        self.counters().received_bytes.add(count as u64);
        Poll::Ready(Ok(count))
    }

    pub fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        upload: &mut Upload,
    ) -> Poll<Result<(), Cause>> {
        let polled = self.exchange.poll_send(cx, upload);
        self.counters().sent_bytes.add(upload.take_sent());
        polled
    }

    /// Whether both directions have ended.
    pub fn is_over(&self) -> bool {
        self.exchange.is_finished() && !self.exchange.is_sending()
    }

    /// Frees the upstream's connection for another request, however slow this one's client is.
    pub fn release(self) {
        self.connections.recycle(self.exchange, Instant::now());
    }

    fn counters(&self) -> &UpstreamCounters {
        self.in_flight.upstream.counters()
    }
}
