//! One exchange on one HTTP/2 stream.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::client::ResponseFuture;
use h2::{Reason, RecvStream, SendStream};
use http::header::{CONTENT_LENGTH, PROXY_AUTHENTICATE, TE, TRAILER};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Uri};
use http_body::Frame;

use super::connection::Permit;
use crate::upstream::deadline::Deadline;
use crate::upstream::failure::{Cause, Failure};
use crate::upstream::head::{MAX_HEADERS, RequestHead, ResponseHead};
use crate::upstream::settings::Settings;
use crate::upstream::source::Chunk;
use crate::upstream::target::Target;
use crate::upstream::upload::Upload;

pub struct Stream {
    response: ResponseFuture,
    body: Option<RecvStream>,
    /// `None` once the request has ended, or the upstream has stopped listening.
    sending: Option<SendStream<Bytes>>,
    /// Read from the client, and waiting for the upstream's window.
    unsent: Bytes,
    was_head: bool,
    finished: bool,
    deadline: Deadline,
    settings: Settings,
    permit: Permit,
}

impl Stream {
    pub fn start(
        permit: Permit,
        target: &Target,
        head: &impl RequestHead,
        upload: &Upload,
        settings: &Settings,
    ) -> Result<Self, Failure> {
        let request =
            request(target, head, upload).ok_or_else(|| Failure::unsent(Cause::ClientHead))?;
        let (response, sending) = permit
            .sender()
            .send_request(request, upload.is_absent())
            .map_err(|error| {
                permit.retire();
                if is_refusal(&error) {
                    return Failure::refused();
                }
                Failure {
                    cause: Cause::Closed(Some(std::io::Error::other(error))),
                    sent: false,
                    stale: permit.is_reused,
                }
            })?;
        Ok(Self {
            response,
            body: None,
            sending: (!upload.is_absent()).then_some(sending),
            unsent: Bytes::new(),
            was_head: head.method() == Method::HEAD,
            finished: false,
            deadline: Deadline::default(),
            settings: *settings,
            permit,
        })
    }

    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        upload: &mut Upload,
        headers: &mut HeaderMap,
    ) -> Poll<Result<ResponseHead, Failure>> {
        if self.send(cx, upload).map_err(Failure::sent)? {
            self.deadline.restart();
        }
        let Poll::Ready(response) = Pin::new(&mut self.response).poll(cx) else {
            let (timeout, cause) = match self.sending {
                None => (self.settings.response_timeout, Cause::ResponseTimeout),
                Some(_) if self.unsent.is_empty() => {
                    (self.settings.stream_timeout, Cause::ClientStalled)
                }
                Some(_) => (self.settings.stream_timeout, Cause::Stalled),
            };
            return self
                .deadline
                .poll(cx, timeout)
                .map(|()| Err(Failure::sent(cause)));
        };
        let (mut parts, body) = response.map_err(|error| self.failure(error))?.into_parts();
        self.permit.heard();
        if parts.headers.len() > MAX_HEADERS {
            return Poll::Ready(Err(Failure::sent(Cause::Malformed(
                "more than 256 headers",
            ))));
        }
        let has_content = !matches!(
            parts.status,
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED
        );
        self.finished = body.is_end_stream() || self.was_head || !has_content;
        // Only a chunked response can take trailers to an HTTP/1 client.
        let length = parts.headers.remove(CONTENT_LENGTH);
        if let Some(length) = length
            .filter(|_| has_content && (self.was_head || !parts.headers.contains_key(TRAILER)))
        {
            parts.headers.insert(CONTENT_LENGTH, length);
        }
        parts.headers.remove(PROXY_AUTHENTICATE);
        *headers = parts.headers;
        self.body = Some(body);
        self.deadline.restart();
        Poll::Ready(Ok(ResponseHead {
            status: parts.status,
            reason: None,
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
        // An upstream that wants no more says so with a reset (RFC 9113, 8.1).
        self.sending
            .take_if(|sending| sending.poll_reset(cx).is_ready());
        if !self.is_sending() {
            Poll::Ready(Ok(()))
        } else if self.finished {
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
        let Poll::Ready(frame) = self.poll_next(cx).map_err(Cause::of_http2)? else {
            return self
                .deadline
                .poll(cx, self.settings.stream_timeout)
                .map(|()| Err(Cause::Stalled));
        };
        self.deadline.restart();
        self.permit.heard();
        Poll::Ready(Ok(frame))
    }

    pub fn is_sending(&self) -> bool {
        self.sending.is_some()
    }

    pub fn is_finished(&self) -> bool {
        self.finished
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame<Bytes>>, h2::Error>> {
        let Some(body) = self.body.as_mut().filter(|_| !self.finished) else {
            return Poll::Ready(Ok(None));
        };
        if let Some(data) = ready!(body.poll_data(cx)).transpose()? {
            body.flow_control().release_capacity(data.len())?;
            self.finished = body.is_end_stream();
            return Poll::Ready(Ok(Some(Frame::data(data))));
        }
        let trailers = ready!(body.poll_trailers(cx))?;
        self.finished = true;
        Poll::Ready(Ok(trailers.map(Frame::trailers)))
    }

    /// Sends what it can, and says whether that was progress. If the stream refuses, its response
    /// or its reset tells why.
    fn send(&mut self, cx: &mut Context<'_>, upload: &mut Upload) -> Result<bool, Cause> {
        let mut progressed = false;
        while let Some(sending) = &mut self.sending {
            let more = if self.unsent.is_empty() {
                let Poll::Ready(chunk) = upload.poll_chunk(cx, None)? else {
                    break;
                };
                match chunk {
                    Some(Chunk::Data(data)) => {
                        sending.reserve_capacity(data.len());
                        self.unsent = data;
                        true
                    }
                    end => {
                        let _ = match end {
                            Some(Chunk::Trailers(trailers)) => sending.send_trailers(trailers),
                            _ => sending.send_data(Bytes::new(), true),
                        };
                        false
                    }
                }
            } else if sending.capacity() == 0 {
                let Poll::Ready(capacity) = sending.poll_capacity(cx) else {
                    break;
                };
                matches!(capacity, Some(Ok(_)))
            } else {
                let data = self
                    .unsent
                    .split_to(sending.capacity().min(self.unsent.len()));
                let last = self.unsent.is_empty() && upload.is_end_stream();
                sending.send_data(data, last).is_ok() && !last
            };
            progressed = true;
            if !more {
                self.sending = None;
                self.permit.body_ended(upload.received());
            }
        }
        Ok(progressed)
    }

    fn failure(&self, error: h2::Error) -> Failure {
        if is_refusal(&error) {
            self.permit.retire();
            return Failure::refused();
        }
        let connection_lost = !(error.is_reset() || error.is_library());
        if connection_lost {
            self.permit.retire();
        }
        let cause = if connection_lost {
            Cause::Closed(Some(std::io::Error::other(error)))
        } else {
            Cause::of_http2(error)
        };
        Failure {
            cause,
            sent: true,
            stale: connection_lost && self.permit.is_reused,
        }
    }
}

impl Drop for Stream {
    /// A request that is given up unanswered, by us or by its client, puts its connection in doubt.
    fn drop(&mut self) {
        if !self.finished {
            self.permit.cancelled();
        }
        if self.body.is_none() {
            // Not `response_timeout`, which a client's `grpc-timeout` can shorten.
            self.permit
                .retire_if_silent_for(self.settings.connect_timeout);
        }
    }
}

/// RFC 9113, 8.7: these two promise that the request was not processed. `h2` gives a GOAWAY only to
/// the streams past its last id.
fn is_refusal(error: &h2::Error) -> bool {
    error.is_remote()
        && match error.reason() {
            Some(Reason::REFUSED_STREAM) => error.is_reset(),
            Some(Reason::NO_ERROR) => error.is_go_away(),
            _ => false,
        }
}

fn request(target: &Target, head: &impl RequestHead, upload: &Upload) -> Option<Request<()>> {
    let uri = Uri::builder()
        .scheme(if target.tls.is_some() {
            "https"
        } else {
            "http"
        })
        .authority(
            head.host()
                .filter(|host| !host.is_empty())
                .unwrap_or(target.authority.as_bytes()),
        )
        .path_and_query(&*head.target());
    let mut request = Request::new(());
    *request.method_mut() = head.method().clone();
    *request.uri_mut() = uri.build().ok()?;
    let headers = request.headers_mut();
    let mut valid = true;
    head.headers(|name, value| match HeaderValue::from_bytes(value) {
        Ok(value) => drop(headers.append(name, value)),
        Err(_) => valid = false,
    });
    if let Some(length) = upload.length().filter(|&length| length > 0) {
        headers.insert(CONTENT_LENGTH, length.into());
    }
    if head.accepts_trailers() {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    valid.then_some(request)
}
