//! Compresses a body as it streams, a slice at a time.

use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Frame;

use super::encoder::Encoder;
use crate::proxy::body::{Body, Filter};
use crate::proxy::worker::Worker;
use crate::telemetry::stats::{CompressionCounters, Encoding};
use crate::upstream::Cause;

/// After this much input, the worker's other requests get a turn.
const SLICE: usize = 32 << 10;
/// On one worker. An encoder holds its memory for as long as its client is slow.
const MAX_ENCODERS: usize = 128;

thread_local! {
    /// Each compressor holds a clone.
    static PERMITS: Rc<()> = Rc::new(());
}

pub struct Compressor {
    /// `None` once the body has ended.
    encoder: Option<Encoder>,
    /// What is left of the latest frame.
    input: Bytes,
    /// What is left of this turn's [`SLICE`].
    budget: usize,
    /// The encoder may be holding back some of its input.
    is_unflushed: bool,
    trailers: Option<Frame<Bytes>>,
    encoding: Encoding,
    worker: Rc<Worker>,
    _permit: Rc<()>,
}

impl Compressor {
    /// `None` if the worker is compressing all that it may.
    pub fn new(encoding: Encoding, length: Option<u64>, worker: &Rc<Worker>) -> Option<Self> {
        if PERMITS.with(Rc::strong_count) > MAX_ENCODERS {
            worker.counters().compression_skips.increment();
            return None;
        }
        let compressor = Self {
            encoder: Some(Encoder::new(encoding, length).ok()?),
            input: Bytes::new(),
            budget: SLICE,
            is_unflushed: false,
            trailers: None,
            encoding,
            worker: worker.clone(),
            _permit: PERMITS.with(Rc::clone),
        };
        compressor.counters().responses.increment();
        Some(compressor)
    }

    /// Takes one step, and returns the output that it gave, which may be none.
    fn poll_step(&mut self, cx: &mut Context<'_>, body: &mut Body) -> Poll<Result<Vec<u8>, Cause>> {
        let Some(encoder) = &mut self.encoder else {
            return Poll::Ready(Ok(Vec::new()));
        };
        let output = if self.input.is_empty() {
            match body.poll_frame(cx)? {
                // Nothing waits here for more that may be long in coming.
                Poll::Pending if std::mem::take(&mut self.is_unflushed) => encoder.flush(),
                Poll::Pending => return Poll::Pending,
                Poll::Ready(frame) => match frame.map(Frame::into_data) {
                    Some(Ok(data)) => {
                        self.input = data;
                        Ok(Vec::new())
                    }
                    end => {
                        self.trailers = end.and_then(Result::err);
                        self.encoder.take().map_or(Ok(Vec::new()), Encoder::finish)
                    }
                },
            }
        } else if self.budget == 0 {
            self.budget = SLICE;
            // Unlike a plain wake, this lets the runtime look at its sockets first.
            let _ = pin!(tokio::task::yield_now()).poll(cx);
            return Poll::Pending;
        } else {
            let slice = self.input.split_to(self.input.len().min(self.budget));
            (self.budget, self.is_unflushed) = (self.budget - slice.len(), true);
            let output = encoder.write(&slice);
            self.counters().bytes_in.add(slice.len() as u64);
            output
        };
        // Output goes to memory, so only a length that was not kept can make an encoder fail.
        let failed = |_: io::Error| Cause::Malformed("a body of another length than announced");
        Poll::Ready(output.map_err(failed))
    }

    fn counters(&self) -> &CompressionCounters {
        &self.worker.counters().compression[self.encoding as usize]
    }
}

impl Filter<Body> for Compressor {
    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut Body,
    ) -> Poll<Result<Option<Frame<Bytes>>, Cause>> {
        while self.encoder.is_some() {
            let output = ready!(self.poll_step(cx, body))?;
            if !output.is_empty() {
                self.counters().bytes_out.add(output.len() as u64);
                return Poll::Ready(Ok(Some(Frame::data(output.into()))));
            }
        }
        Poll::Ready(Ok(self.trailers.take()))
    }

    fn is_done(&self) -> bool {
        self.encoder.is_none() && self.trailers.is_none()
    }
}
