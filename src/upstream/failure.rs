//! Why an exchange failed, and how far it had got.

use std::{fmt, io};

use rustix::io::Errno;
use rustls::{CertificateError, InvalidMessage};

#[derive(Debug)]
pub struct Failure {
    pub cause: Cause,
    /// The upstream may have seen some of the request.
    pub sent: bool,
    /// A kept-alive connection ended without a byte of response, as idle ones may at any time.
    pub stale: bool,
}

#[derive(Debug)]
pub enum Cause {
    Unresolved,
    Connect(io::Error),
    ConnectTimeout,
    Tls(io::Error),
    /// This process lacks descriptors, ports or memory.
    Exhausted(io::Error),
    Closed(Option<io::Error>),
    /// An HTTP/2 upstream turned the request away unprocessed, by GOAWAY or REFUSED_STREAM.
    Refused,
    /// The upstream gave up this one HTTP/2 stream.
    Reset(h2::Reason),
    Malformed(&'static str),
    /// The request waited for `queue_timeout` under `max_requests`.
    QueueTimeout,
    ResponseTimeout,
    /// The upstream stopped reading the request's body or writing the response's.
    Stalled,
    ClientStalled,
    /// The client left, or broke its body's framing.
    ClientBody,
    /// The request's target or `Host` has no HTTP/2 form.
    ClientHead,
    BodyTooLarge,
}

impl Failure {
    pub fn unsent(cause: Cause) -> Self {
        Self {
            cause,
            sent: false,
            stale: false,
        }
    }

    pub(super) fn sent(cause: Cause) -> Self {
        Self {
            sent: true,
            ..Self::unsent(cause)
        }
    }

    /// The request met a connection that is closing in good order, which any may at any time.
    pub(super) fn refused() -> Self {
        Self {
            cause: Cause::Refused,
            sent: false,
            stale: true,
        }
    }

    pub fn is_refusal(&self) -> bool {
        matches!(self.cause, Cause::Refused)
    }

    /// Whether the failure is this process's own, and says nothing about the upstream.
    pub fn is_local(&self) -> bool {
        matches!(self.cause, Cause::Exhausted(_))
    }

    /// Whether the connection failed, and sending the request again cannot make it take effect
    /// twice. After a timeout or a bad response, the upstream may still be working on it.
    pub fn allows_resend(&self, is_idempotent: bool) -> bool {
        self.is_connection() && (!self.sent || is_idempotent)
    }

    /// Whether a connection could not be made or did not hold.
    pub fn is_connection(&self) -> bool {
        use Cause::*;
        matches!(
            self.cause,
            Unresolved | Connect(_) | ConnectTimeout | Tls(_) | Closed(_) | Refused
        )
    }
}

impl Cause {
    pub(super) fn of_connect(error: io::Error) -> Self {
        match Errno::from_io_error(&error) {
            Some(
                Errno::MFILE | Errno::NFILE | Errno::NOBUFS | Errno::NOMEM | Errno::ADDRNOTAVAIL,
            ) => Self::Exhausted(error),
            _ => Self::Connect(error),
        }
    }

    pub(super) fn of_http2(error: h2::Error) -> Self {
        if error.is_library() {
            return Self::Malformed("a breach of HTTP/2, or headers over max_header_size");
        }
        match error.reason().filter(|_| error.is_reset()) {
            Some(reason) => Self::Reset(reason),
            None => Self::Closed(Some(io::Error::other(error))),
        }
    }

    /// The same failure to connect, for another request that waited for that connection.
    pub(super) fn duplicate(&self) -> Self {
        let copy = |error: &io::Error| io::Error::new(error.kind(), explain_tls(error));
        match self {
            Self::Unresolved => Self::Unresolved,
            Self::Connect(error) => Self::Connect(copy(error)),
            Self::ConnectTimeout => Self::ConnectTimeout,
            Self::Tls(error) => Self::Tls(copy(error)),
            Self::Exhausted(error) => Self::Exhausted(copy(error)),
            Self::Closed(error) => Self::Closed(error.as_ref().map(copy)),
            other => Self::Connect(io::Error::other(other.to_string())),
        }
    }

    /// The code of the upstream's reset, if a client may be given it.
    pub fn reset_code(&self) -> Option<h2::Reason> {
        use h2::Reason;
        match *self {
            // These would say that the response is whole, that the request never ran, and that
            // the client's own connection is at fault.
            Self::Reset(Reason::NO_ERROR | Reason::REFUSED_STREAM | Reason::HTTP_1_1_REQUIRED) => {
                None
            }
            Self::Reset(reason) => Some(reason),
            _ => None,
        }
    }

    pub fn is_clients(&self) -> bool {
        matches!(
            self,
            Self::ClientStalled | Self::ClientBody | Self::ClientHead | Self::BodyTooLarge
        )
    }
}

/// A failed handshake in words, where rustls gives only the name of a common first mistake.
pub fn explain_tls(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType)) => {
            "the other side does not speak TLS".into()
        }
        Some(rustls::Error::InvalidCertificate(CertificateError::Other(other)))
            if matches!(
                other.0.downcast_ref(),
                Some(webpki::Error::CaUsedAsEndEntity)
            ) =>
        {
            "the other side's certificate is marked as a CA; issue one with CA:FALSE".into()
        }
        _ => error.to_string(),
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(f)
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unresolved => f.write_str("the name does not resolve"),
            Self::Connect(error) => write!(f, "cannot connect: {error}"),
            Self::ConnectTimeout => f.write_str("connecting timed out"),
            Self::Tls(error) => write!(f, "TLS handshake failed: {}", explain_tls(error)),
            Self::Exhausted(error) => write!(f, "the proxy cannot open a connection: {error}"),
            Self::Closed(Some(error)) => write!(f, "the connection broke: {error}"),
            Self::Closed(None) => f.write_str("the upstream closed the connection early"),
            Self::Refused => f.write_str("the upstream refused the stream"),
            Self::Reset(reason) => write!(f, "the upstream reset the stream: {reason}"),
            Self::Malformed(what) => write!(f, "invalid response: {what}"),
            Self::QueueTimeout => f.write_str("the upstream stayed at max_requests"),
            Self::ResponseTimeout => f.write_str("no response in time"),
            Self::Stalled => f.write_str("the upstream stalled for stream_timeout"),
            Self::ClientStalled => f.write_str("the client stalled for stream_timeout"),
            Self::ClientBody => f.write_str("the request's body was cut or malformed"),
            Self::ClientHead => f.write_str("the request's target or host has no HTTP/2 form"),
            Self::BodyTooLarge => f.write_str("the request's body exceeds max_body_size"),
        }
    }
}

impl std::error::Error for Cause {}
impl std::error::Error for Failure {}
