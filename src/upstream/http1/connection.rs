//! One HTTP/1.1 connection to an upstream, and the exchange that it is carrying.

use std::io;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use http_body::Frame;

use super::decode::{Decoder, Malformed};
use super::read::{poll_read, poll_read_head};
use super::sender::{Phase, Sender};
use crate::upstream::deadline::Deadline;
use crate::upstream::dial::Stream;
use crate::upstream::failure::{Cause, Failure};
use crate::upstream::head::{RequestHead, ResponseHead};
use crate::upstream::pipe::{MIN_SPLICE, Pipe};
use crate::upstream::settings::Settings;
use crate::upstream::upload::Upload;

/// How long before its `Keep-Alive: timeout` a connection is given up, at most.
const IDLE_MARGIN: Duration = Duration::from_secs(1);

/// How long a body waits for an upstream that may not know `Expect`.
const CONTINUE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Connection {
    stream: Stream,
    sender: Sender,
    decoder: Decoder,
    /// Read and not yet decoded.
    input: Bytes,
    deadline: Deadline,
    settings: Settings,
    offered_upgrade: bool,
    /// Set while the connection idles, and until the next response's first byte.
    idle_until: Option<Instant>,
}

impl Connection {
    pub fn new(stream: Stream) -> Self {
        Self {
            stream,
            sender: Sender::default(),
            decoder: Decoder::default(),
            input: Bytes::new(),
            deadline: Deadline::default(),
            settings: Settings::default(),
            offered_upgrade: false,
            idle_until: None,
        }
    }

    pub fn start(
        &mut self,
        head: &impl RequestHead,
        authority: &str,
        upload: &Upload,
        settings: &Settings,
    ) {
        self.sender = Sender::new(head, authority, upload, settings.title_case);
        if upload.can_splice() && matches!(self.stream, Stream::Tcp(_)) {
            self.sender.pipe = Pipe::acquire();
        }
        self.decoder = Decoder::new(settings.max_header_size, head.method() == Method::HEAD);
        self.settings = *settings;
        self.offered_upgrade = head.upgrade().is_some();
        self.deadline.restart();
    }

    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        upload: &mut Upload,
        headers: &mut HeaderMap,
    ) -> Poll<Result<ResponseHead, Failure>> {
        let head = ready!(self.poll_final_head(cx, upload, headers));
        self.deadline.restart();
        Poll::Ready(head.map_err(|cause| Failure {
            cause,
            sent: self.sender.began,
            stale: self.idle_until.is_some(),
        }))
    }

    pub fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        upload: &mut Upload,
    ) -> Poll<Result<(), Cause>> {
        let timeout = self.settings.stream_timeout;
        if self.send(cx, upload)? {
            self.deadline.extend(timeout);
        }
        if !self.is_sending() {
            Poll::Ready(Ok(()))
        } else if self.is_finished() {
            self.deadline
                .poll(cx, timeout)
                .map(|()| Err(Cause::Stalled))
        } else {
            Poll::Pending
        }
    }

    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Cause>> {
        loop {
            let frame = self.decoder.body(&mut self.input)?;
            if frame.is_some() || self.decoder.is_done() {
                return Poll::Ready(Ok(frame));
            }
            let Poll::Ready(read) = poll_read(&mut self.stream, cx) else {
                ready!(self.deadline.poll(cx, self.settings.stream_timeout));
                return Poll::Ready(Err(Cause::Stalled));
            };
            self.deadline.restart();
            match read {
                Ok(bytes) if !bytes.is_empty() => self.input = bytes,
                Err(error) if !self.is_orderly(&error) => {
                    return Poll::Ready(Err(Cause::Closed(Some(error))));
                }
                _ if self.decoder.end() => return Poll::Ready(Ok(None)),
                _ => return Poll::Ready(Err(Cause::Closed(None))),
            }
        }
    }

    /// Whether all that is left of the exchange is a long run of bytes on a bare socket.
    pub fn can_splice(&self) -> bool {
        self.decoder.left() >= Some(MIN_SPLICE)
            && self.input.is_empty()
            && self.sender.phase == Phase::Done
            && matches!(self.stream, Stream::Tcp(_))
    }

    pub fn poll_splice(
        &mut self,
        cx: &mut Context<'_>,
        pipe: &mut Pipe,
    ) -> Poll<Result<usize, Cause>> {
        let (Stream::Tcp(stream), Some(left)) = (&self.stream, self.decoder.left()) else {
            return Poll::Ready(Err(Cause::Closed(None)));
        };
        let Poll::Ready(read) = pipe.poll_fill(cx, stream, left) else {
            ready!(self.deadline.poll(cx, self.settings.stream_timeout));
            return Poll::Ready(Err(Cause::Stalled));
        };
        self.deadline.restart();
        let Ok(count @ 1..) = read else {
            return Poll::Ready(Err(Cause::Closed(read.err())));
        };
        self.decoder.skip(count);
        Poll::Ready(Ok(count))
    }

    /// Only before its exchange has begun.
    pub fn is_new(&self) -> bool {
        self.idle_until.is_none()
    }

    pub fn is_finished(&self) -> bool {
        self.decoder.is_done()
    }

    pub fn is_sending(&self) -> bool {
        matches!(self.sender.phase, Phase::Body | Phase::Flushing)
    }

    pub fn is_last(&self) -> bool {
        !self.decoder.keeps_alive()
    }

    pub fn into_tunnel(self) -> (Stream, Bytes) {
        (self.stream, self.input)
    }

    /// Readies the connection for idling, if its exchange ended cleanly on both sides.
    pub fn make_idle(&mut self, now: Instant, max_time: Duration) -> bool {
        let limit = self
            .decoder
            .idle_timeout()
            .map(|limit| limit - IDLE_MARGIN.min(limit / 2));
        self.idle_until = Some(now + limit.map_or(max_time, |limit| limit.min(max_time)));
        let surplus = !std::mem::take(&mut self.input).is_empty();
        self.decoder.is_reusable() && self.sender.phase == Phase::Done && !surplus
    }

    /// Whether an idle connection can take a request.
    pub fn is_usable(&mut self, now: Instant, ask_kernel: bool) -> bool {
        self.idle_until > Some(now)
            && self.stream.seems_quiet()
            && (!ask_kernel || self.stream.is_quiet())
    }

    fn poll_final_head(
        &mut self,
        cx: &mut Context<'_>,
        upload: &mut Upload,
        headers: &mut HeaderMap,
    ) -> Poll<Result<ResponseHead, Cause>> {
        loop {
            if self.send(cx, upload)? {
                self.deadline.restart();
            }
            let Poll::Ready(read) = poll_read_head(&mut self.stream, cx) else {
                ready!(self.poll_timeout(cx))?;
                continue;
            };
            self.input = read.map_err(|error| Cause::Closed(Some(error)))?;
            if self.input.is_empty() {
                return Poll::Ready(Err(Cause::Closed(None)));
            }
            self.idle_until = None;
            let head = self.decoder.head(&mut self.input, headers)?;
            // Whoever accepts the request without asking for its body still needs the body.
            let wanted = self.decoder.continued()
                || head.as_ref().is_some_and(|head| head.status.is_success());
            if self.sender.phase == Phase::AwaitingContinue && wanted {
                self.sender.phase = Phase::Body;
                self.deadline.restart();
            }
            if let Some(head) = head {
                let may_switch = self.offered_upgrade && self.sender.phase == Phase::Done;
                if head.status == StatusCode::SWITCHING_PROTOCOLS && !may_switch {
                    return Poll::Ready(Err(Cause::Malformed("a 101 that was not asked for")));
                }
                return Poll::Ready(Ok(head));
            }
        }
    }

    /// Waits out whichever timeout applies before the head. `Ok` means that the body may go.
    fn poll_timeout(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Cause>> {
        let (timeout, cause) = match self.sender.phase {
            Phase::Done | Phase::Broken => (self.settings.response_timeout, Cause::ResponseTimeout),
            _ if self.sender.is_blocked() => (self.settings.stream_timeout, Cause::Stalled),
            Phase::AwaitingContinue => {
                ready!(self.deadline.poll(cx, CONTINUE_TIMEOUT));
                self.sender.phase = Phase::Body;
                self.deadline.restart();
                return Poll::Ready(Ok(()));
            }
            Phase::Body | Phase::Flushing => (self.settings.stream_timeout, Cause::ClientStalled),
        };
        self.deadline.poll(cx, timeout).map(|()| Err(cause))
    }

    /// Writes what it can, and says whether that was progress.
    fn send(&mut self, cx: &mut Context<'_>, upload: &mut Upload) -> Result<bool, Cause> {
        let before = self.sender.phase;
        self.sender.send(cx, &mut self.stream, upload)?;
        Ok(std::mem::take(&mut self.sender.progressed) || self.sender.phase != before)
    }

    /// Whether `error` is how a close shows: many servers end TLS without saying so, and one
    /// that answers early and closes resets the connection over the bytes that it left unread.
    fn is_orderly(&self, error: &io::Error) -> bool {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => true,
            io::ErrorKind::ConnectionReset => self.sender.phase != Phase::Done,
            _ => false,
        }
    }
}

impl From<Malformed> for Cause {
    fn from(Malformed(what): Malformed) -> Self {
        Self::Malformed(what)
    }
}
