//! A reply's body on its way to the client.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::Version;
use http_body::{Body, Frame};

use super::lease::Lease;
use super::problem::Problem;
use super::visit::Visit;
use super::{Download, Handover, Wait};
use crate::upstream::{Cause, Deadline, Exchange, Pipe};

pub struct Reply {
    source: Source,
    /// `None` once the connection has taken over.
    visit: Option<Visit>,
    /// How long the client may leave what it was given.
    patience: Duration,
}

enum Source {
    Done,
    Text(Bytes),
    Upstream(Exchange, Lease),
    Failed(Box<Cause>),
    /// The connection has the rest.
    HandedOver,
}

impl Reply {
    pub(super) fn switching() -> Self {
        Self {
            source: Source::Done,
            visit: None,
            patience: Duration::ZERO,
        }
    }

    pub(super) fn text(text: Bytes, mut visit: Visit, patience: Duration) -> Self {
        visit.dismiss_upload();
        let source = if text.is_empty() {
            Source::Done
        } else {
            Source::Text(text)
        };
        Self {
            source,
            visit: Some(visit),
            patience,
        }
    }

    pub(super) fn relay(
        exchange: Exchange,
        lease: Lease,
        visit: Visit,
        patience: Duration,
    ) -> Self {
        let mut reply = Self {
            source: Source::Upstream(exchange, lease),
            visit: Some(visit),
            patience,
        };
        reply.release_if_finished();
        reply
    }

    /// Leaves the rest to the connection, if a pipe can carry it.
    fn hand_over_if_large(&mut self) {
        if matches!(&self.source, Source::Upstream(exchange, _) if exchange.can_pipe())
            && self
                .visit
                .as_ref()
                .is_some_and(|visit| visit.session.may_pipe.get())
            && let Some(pipe) = Pipe::take()
            && let Some(visit) = self.visit.take()
            && let Source::Upstream(exchange, lease) =
                std::mem::replace(&mut self.source, Source::HandedOver)
        {
            let (session, patience, deadline) =
                (visit.session.clone(), self.patience, Deadline::default());
            let download = Download {
                exchange,
                lease,
                visit,
                pipe,
                patience,
                deadline,
            };
            session
                .handover
                .set(Some(Handover::Download(Box::new(download))));
        }
    }

    /// The upstream's connection is free as soon as its reply is read, however slow the client.
    fn release_if_finished(&mut self) {
        if matches!(&self.source, Source::Upstream(exchange, _) if exchange.is_finished())
            && let Source::Upstream(exchange, lease) =
                std::mem::replace(&mut self.source, Source::Done)
        {
            lease.backend.link.recycle(exchange, Instant::now());
            self.visit.iter_mut().for_each(Visit::dismiss_upload);
        }
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = Cause;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Cause>>> {
        let this = self.get_mut();
        this.hand_over_if_large();
        let Some(visit) = &mut this.visit else {
            return if this.is_end_stream() {
                Poll::Ready(None)
            } else {
                Poll::Pending
            };
        };
        let frame = match &mut this.source {
            Source::Upstream(exchange, _) => {
                match visit.with_upload(|upload| exchange.poll_frame(cx, upload)) {
                    Poll::Ready(Ok(frame)) => frame,
                    Poll::Ready(Err(cause)) => {
                        visit.note(|record| record.error = Some(Problem::of(&cause).message()));
                        visit
                            .session
                            .needs_reset
                            .set(visit.version == Version::HTTP_10);
                        // hyper drops what it has buffered when a body fails, so let it flush first.
                        this.source = Source::Failed(Box::new(cause));
                        cx.waker().wake_by_ref();
                        return Poll::Pending;
                    }
                    Poll::Pending => {
                        visit.session.wait.set(Some(Wait::Upstream));
                        return Poll::Pending;
                    }
                }
            }
            source => match std::mem::replace(source, Source::Done) {
                Source::Text(text) => Some(Frame::data(text)),
                Source::Failed(cause) => return Poll::Ready(Some(Err(*cause))),
                _ => None,
            },
        };
        let length = frame
            .as_ref()
            .and_then(Frame::data_ref)
            .map_or(0, Bytes::len);
        visit.note(|record| record.bytes_out += length as u64);
        visit.session.wait.set(Some(Wait::Client(this.patience)));
        this.release_if_finished();
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self.source, Source::Done)
    }
}
