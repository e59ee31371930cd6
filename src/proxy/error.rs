//! The proxy's own error responses. None names an internal address.

use std::io::ErrorKind;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderName, HeaderValue, StatusCode};

use crate::telemetry::stats::Refusal;
use crate::upstream::Cause;

const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");

#[derive(Debug)]
pub struct Error {
    pub status: StatusCode,
    /// The `Proxy-Status` value (RFC 9209).
    proxy_status: &'static str,
    /// The body, with its line feed.
    text: &'static str,
    /// What it counts as, if it comes before a pool is chosen.
    pub refusal: Refusal,
}

macro_rules! errors {
    ($($name:ident = $status:ident, $error:literal, $text:literal $(, $refusal:ident)?;)+) => {
        $(pub const $name: &Error = &Error {
            status: StatusCode::$status,
            proxy_status: concat!("ringway; error=", $error),
            text: concat!($text, "\n"),
            refusal: [$(Refusal::$refusal,)? Refusal::BadRequest][0],
        };)+
    };
}

errors! {
    BAD_HEAD = BAD_REQUEST, "http_request_error", "the request line or a header is malformed", Malformed;
    UNESCAPED_TARGET = BAD_REQUEST, "http_request_error", "the request's target has a character that must be percent-encoded, such as a quote, < or >", Target;
    BAD_HOST = BAD_REQUEST, "http_request_error", "the request needs exactly one valid Host";
    BAD_TARGET = BAD_REQUEST, "http_request_error", "the request's target is not a path";
    AMBIGUOUS_PATH = BAD_REQUEST, "http_request_error", "the path takes another route once it is normalised";
    PADDED_HEADER = BAD_REQUEST, "http_request_error", "a header's value begins or ends with white space";
    BAD_BODY = BAD_REQUEST, "http_request_error", "the request's body was cut or malformed";
    NO_URL = BAD_REQUEST, "http_request_error", "the route cannot build a valid URL from this request";
    NO_KEY = BAD_REQUEST, "http_request_error", "the request has no key, and this pool requires one";
    NO_ROUTE = NOT_FOUND, "destination_not_found", "no route matches the request", NoRoute;
    HEAD_TIMEOUT = REQUEST_TIMEOUT, "http_request_error", "the request's headers did not arrive in time", HeaderTimeout;
    CLIENT_STALLED = REQUEST_TIMEOUT, "http_request_error", "the request's body stalled";
    BODY_TOO_LARGE = PAYLOAD_TOO_LARGE, "http_request_error", "the request's body is too large";
    TARGET_TOO_LONG = URI_TOO_LONG, "http_request_error", "the request's target is too long", HeadTooLarge;
    RATE_LIMITED = TOO_MANY_REQUESTS, "http_request_denied", "too many requests; try again later", RateLimit;
    HEAD_TOO_LARGE = REQUEST_HEADER_FIELDS_TOO_LARGE, "http_request_error", "the request's headers are too large or too many", HeadTooLarge;
    TOO_MANY_HEADERS = REQUEST_HEADER_FIELDS_TOO_LARGE, "http_request_error", "the request has more than 256 headers", HeadTooLarge;
    UNREAD_BODY = INTERNAL_SERVER_ERROR, "proxy_internal_error", "a value needs more of the request's body than was read";
    CONNECT = NOT_IMPLEMENTED, "http_request_denied", "CONNECT is not supported";
    UNKNOWN_CODING = NOT_IMPLEMENTED, "http_request_error", "chunked is the only transfer coding supported";
    LOOP = BAD_GATEWAY, "proxy_loop_detected", "the request keeps coming back to this proxy";
    UNRESOLVED = BAD_GATEWAY, "dns_error", "the upstream's name does not resolve";
    REFUSED = BAD_GATEWAY, "connection_refused", "the upstream refused the connection";
    UNREACHABLE = BAD_GATEWAY, "destination_unavailable", "the upstream cannot be reached";
    CONNECT_TIMEOUT = BAD_GATEWAY, "connection_timeout", "connecting to the upstream timed out";
    TLS = BAD_GATEWAY, "tls_protocol_error", "the TLS handshake with the upstream failed";
    CLOSED = BAD_GATEWAY, "connection_terminated", "the upstream closed the connection before its response was complete";
    MALFORMED = BAD_GATEWAY, "http_protocol_error", "the upstream's response is invalid";
    TOO_MANY_CONNECTIONS = SERVICE_UNAVAILABLE, "connection_limit_reached", "the proxy has too many connections", MaxConnections;
    EXHAUSTED = SERVICE_UNAVAILABLE, "proxy_internal_error", "the proxy cannot open a connection";
    BUFFERS_FULL = SERVICE_UNAVAILABLE, "proxy_internal_error", "the proxy has no room to buffer the request's body";
    QUEUE_TIMEOUT = SERVICE_UNAVAILABLE, "connection_limit_reached", "the upstream stayed too busy to take the request";
    NO_UPSTREAM = SERVICE_UNAVAILABLE, "destination_unavailable", "no upstream can take the request";
    RESPONSE_TIMEOUT = GATEWAY_TIMEOUT, "http_response_timeout", "the upstream did not answer in time";
    STALLED = GATEWAY_TIMEOUT, "connection_write_timeout", "the upstream stalled";
}

impl Error {
    pub fn of(cause: &Cause) -> &'static Self {
        match cause {
            Cause::Unresolved => UNRESOLVED,
            Cause::Connect(error) if error.kind() == ErrorKind::ConnectionRefused => REFUSED,
            Cause::Connect(_) => UNREACHABLE,
            Cause::ConnectTimeout => CONNECT_TIMEOUT,
            Cause::Tls(_) => TLS,
            Cause::Exhausted(_) => EXHAUSTED,
            Cause::Closed(_) | Cause::Refused | Cause::Reset(_) => CLOSED,
            Cause::Malformed(_) => MALFORMED,
            Cause::QueueTimeout => QUEUE_TIMEOUT,
            Cause::ResponseTimeout => RESPONSE_TIMEOUT,
            Cause::Stalled => STALLED,
            Cause::ClientStalled => CLIENT_STALLED,
            Cause::ClientBody => BAD_BODY,
            Cause::ClientHead => BAD_TARGET,
            Cause::BodyTooLarge => BODY_TOO_LARGE,
        }
    }

    /// Its name in RFC 9209.
    pub fn kind(&self) -> &'static str {
        self.proxy_status.trim_start_matches("ringway; error=")
    }

    /// For the logs.
    pub fn message(&self) -> &'static str {
        self.text.trim_end()
    }

    pub fn headers(&self) -> [(HeaderName, HeaderValue); 4] {
        [
            (PROXY_STATUS, HeaderValue::from_static(self.proxy_status)),
            (
                CONTENT_TYPE,
                HeaderValue::from_static("text/plain; charset=utf-8"),
            ),
            (CACHE_CONTROL, HeaderValue::from_static("no-store")),
            (CONTENT_LENGTH, self.text.len().into()),
        ]
    }

    pub fn body(&self) -> Bytes {
        Bytes::from_static(self.text.as_bytes())
    }
}
