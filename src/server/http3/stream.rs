//! One request and its response.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use h2::Reason;
use h3::error::{Code, StreamError};
use http::header::{CONNECTION, CONTENT_LENGTH, DATE, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response};
use tokio::task::yield_now;
use tokio::time::timeout;
use tower::Service;

use super::frames::FrameError;
use super::request_body::RequestBody;
use super::streams::OpenStream;
use super::transport::{SendHalf, Sender, Transport};
use crate::config::Limits;
use crate::proxy::error::{self, Error};
use crate::proxy::{self, Body, Client};
use crate::upstream::Source;

/// A response goes out in frames of this size at most, each of which has the whole send timeout.
const MAX_FRAME: usize = 32 * 1024;

/// RFC 9114, 4.2.
static FORBIDDEN: [HeaderName; 5] = [
    CONNECTION,
    HeaderName::from_static("keep-alive"),
    HeaderName::from_static("proxy-connection"),
    TRANSFER_ENCODING,
    UPGRADE,
];

type Resolver = h3::server::RequestResolver<Transport, Bytes>;
type Responder = h3::server::RequestStream<SendHalf, Bytes>;

/// What a stream is reset with, or `None` if `h3` has answered it.
type Abort = Option<Code>;

pub async fn serve(
    client: Rc<Client>,
    resolver: Resolver,
    sender: Rc<Sender>,
    open: Rc<OpenStream>,
) {
    let outcome = tokio::select! {
        biased;
        _ = sender.ended() => Err(Some(Code::H3_REQUEST_CANCELLED)),
        outcome = exchange(&client, resolver, &open) => outcome,
    };
    match outcome {
        // Closing the connection would discard what the client has not acknowledged.
        Ok((_responder, send_timeout)) => {
            sender.finish();
            let _ = timeout(send_timeout, sender.delivered()).await;
        }
        Err(None) => sender.finish(),
        Err(Some(code)) => {
            open.aborted();
            // A reset discards what is queued, so let the connection send that first.
            yield_now().await;
            sender.reset(code);
        }
    }
}

async fn exchange(
    client: &Rc<Client>,
    resolver: Resolver,
    open: &Rc<OpenStream>,
) -> Result<(Responder, Duration), Abort> {
    let Limits {
        header_timeout,
        idle_timeout,
        ..
    } = client.worker.limits();
    let Ok(read) = timeout(header_timeout, read(client, resolver, open)).await else {
        client.refuse(error::HEAD_TIMEOUT, error::HEAD_TIMEOUT.message());
        return Err(Some(Code::H3_REQUEST_INCOMPLETE));
    };
    let (request, mut responder) = read?;
    client.worker.counters().http3.requests.increment();
    let Ok(response) = proxy::service().call(request).await;
    let send_timeout = response.body().send_timeout.unwrap_or(idle_timeout);
    respond(&mut responder, response, send_timeout).await?;
    Ok((responder, send_timeout))
}

async fn read(
    client: &Rc<Client>,
    resolver: Resolver,
    open: &Rc<OpenStream>,
) -> Result<(proxy::Request, Responder), Abort> {
    let resolved = resolver.resolve_request().await;
    let (request, stream) = resolved.map_err(|cause| unreadable(client, &cause))?;
    let (parts, (responder, receiver)) = (request.into_parts().0, stream.split());
    let malformed = |error: &'static Error, detail: &str| {
        client.refuse(error, detail);
        Some(Code::H3_MESSAGE_ERROR)
    };
    let length = check(&parts.headers).map_err(|detail| malformed(error::BAD_HEAD, detail))?;

    // A head does not say whether a body follows. Where one is usual the upstream may have to speak
    // first, so we do not wait to see.
    let mut body = RequestBody::new(receiver, length, open.clone());
    let is_usual = matches!(
        parts.method,
        Method::POST | Method::PUT | Method::PATCH | Method::CONNECT
    );
    let expects_body = length.map_or(is_usual, |length| length > 0);
    poll_fn(|cx| match body.poll_begin(cx) {
        Poll::Pending if expects_body => Poll::Ready(Ok(())),
        polled => polled,
    })
    .await
    .map_err(|_| malformed(error::BAD_BODY, error::BAD_BODY.message()))?;

    let mut request = proxy::Request::new(client, parts);
    if !body.is_end_stream() {
        request.set_body(body, length);
    }
    Ok((request, responder))
}

/// Logs a head that `h3` could not read, unless the client gave it up.
fn unreadable(client: &Client, cause: &StreamError) -> Abort {
    let frame_error = match cause {
        StreamError::Undefined { 0: error, .. } => error.downcast_ref(),
        _ => None,
    };
    let (error, abort) = match (cause, frame_error) {
        (StreamError::HeaderTooBig { .. }, _) => (error::HEAD_TOO_LARGE, None),
        (_, Some(FrameError::TooLarge)) => (error::HEAD_TOO_LARGE, Some(Code::H3_EXCESSIVE_LOAD)),
        (_, Some(FrameError::Cut)) => (error::BAD_HEAD, Some(Code::H3_FRAME_ERROR)),
        (StreamError::StreamError { code, .. }, _) => (error::BAD_HEAD, Some(*code)),
        _ => return Some(Code::H3_REQUEST_INCOMPLETE),
    };
    // The cause may quote a header's value, which can be a secret.
    client.refuse(error, error.message());
    abort
}

/// Refuses what `h2` would and `h3` does not, and returns the body's stated length.
fn check(headers: &HeaderMap) -> Result<Option<u64>, &'static str> {
    if FORBIDDEN.iter().any(|name| headers.contains_key(name))
        || headers.get_all(TE).iter().any(|value| value != "trailers")
    {
        return Err("a header that HTTP/3 forbids");
    }
    let mut lengths = headers.get_all(CONTENT_LENGTH).into_iter();
    let Some(first) = lengths.next() else {
        return Ok(None);
    };
    let digits = (first.to_str().ok()).filter(|text| text.bytes().all(|b| b.is_ascii_digit()));
    match digits.and_then(|digits| digits.parse::<i64>().ok()) {
        Some(length) if lengths.all(|other| other == first) => Ok(Some(length.unsigned_abs())),
        _ => Err("an invalid Content-Length"),
    }
}

async fn respond(
    responder: &mut Responder,
    response: Response<Body>,
    send_timeout: Duration,
) -> Result<(), Code> {
    let (mut head, mut body) = response.into_parts();
    if let Some(reason) = body.reset {
        return Err(code_of(Some(reason)));
    }
    for name in &FORBIDDEN {
        head.headers.remove(name);
    }
    if !head.headers.contains_key(DATE)
        && let Ok(now) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now()))
    {
        head.headers.insert(DATE, now);
    }
    let head = Response::from_parts(head, ());
    send(send_timeout, responder.send_response(head)).await?;
    while !body.is_end_stream() {
        let frame = poll_fn(|cx| body.poll_frame(cx)).await;
        let Some(frame) = frame.map_err(|cause| code_of(cause.reset_code()))? else {
            break;
        };
        match frame.into_data() {
            Ok(mut data) => {
                while !data.is_empty() {
                    let piece = data.split_to(data.len().min(MAX_FRAME));
                    send(send_timeout, responder.send_data(piece)).await?;
                }
            }
            Err(frame) => {
                let trailers = frame.into_trailers().unwrap_or_default();
                return send(send_timeout, responder.send_trailers(trailers)).await;
            }
        }
    }
    Ok(())
}

async fn send(
    limit: Duration,
    write: impl Future<Output = Result<(), StreamError>>,
) -> Result<(), Code> {
    match timeout(limit, write).await {
        Ok(written) => written.map_err(|_| Code::H3_INTERNAL_ERROR),
        Err(_) => Err(Code::H3_REQUEST_CANCELLED),
    }
}

/// An HTTP/2 upstream's reset code in HTTP/3's terms (RFC 9114, A.4).
fn code_of(reason: Option<Reason>) -> Code {
    match reason {
        Some(Reason::CANCEL) => Code::H3_REQUEST_CANCELLED,
        Some(Reason::ENHANCE_YOUR_CALM) => Code::H3_EXCESSIVE_LOAD,
        Some(Reason::PROTOCOL_ERROR) => Code::H3_GENERAL_PROTOCOL_ERROR,
        _ => Code::H3_INTERNAL_ERROR,
    }
}
