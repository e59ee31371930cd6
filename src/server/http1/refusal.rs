//! Answers a head that never became a request: it is malformed, too large, too slow, or in the
//! wrong protocol.

use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use tokio::io::AsyncWrite;

use super::connection::Connection;
use super::state::{Close, Event};
use crate::proxy::error::{self, Error};
use crate::upstream::http1::write_header;

/// How long the client has to take the answer.
const SEND_TIMEOUT: Duration = Duration::from_millis(500);

/// An empty SETTINGS frame, which has to come first, and a GOAWAY with PROTOCOL_ERROR.
const HTTP2_PROTOCOL_ERROR: &[u8] = b"\0\0\0\x04\0\0\0\0\0\0\0\x08\x07\0\0\0\0\0\0\0\0\0\0\0\0\x01";

/// Why a parked connection is turned away.
#[derive(Clone, Copy)]
pub enum Refused {
    TooSlow,
    WrongProtocol,
}

/// `status` is the one that hyper would have sent, if any.
pub async fn unparsed(connection: &Connection, cause: &hyper::Error, status: Option<[u8; 3]>) {
    let error = classify(cause, status);
    connection.client.refuse(error, cause);
    if status.is_some() {
        answer(connection, error).await;
    }
}

/// Answers a parked connection, and says how it closes.
pub async fn parked(connection: &Connection, refused: Refused) -> Event {
    let (error, detail, close) = match refused {
        Refused::TooSlow => {
            // With bytes left unread it would linger, which is more time to trickle in.
            connection.socket.borrow_mut().ahead.clear();
            (
                error::HEAD_TIMEOUT,
                error::HEAD_TIMEOUT.message(),
                Close::Graceful,
            )
        }
        Refused::WrongProtocol => {
            let detail = "the client does not speak the protocol that ALPN agreed on";
            (error::BAD_HEAD, detail, Close::Linger)
        }
    };
    connection.client.refuse(error, detail);
    answer(connection, error).await;
    Event::Failed(close)
}

/// hyper has no way to ask whether the target was at fault but its message. The test
/// `a_target_that_hyper_refuses_gets_a_reason_and_a_log_line` fails if that changes.
fn classify(cause: &hyper::Error, status: Option<[u8; 3]>) -> &'static Error {
    match cause.is_parse_too_large() {
        true if status == Some(*b"414") => error::TARGET_TOO_LONG,
        true => error::HEAD_TOO_LARGE,
        false if cause.to_string() == "invalid URI" => error::UNESCAPED_TARGET,
        false => error::BAD_HEAD,
    }
}

async fn answer(connection: &Connection, error: &Error) {
    if connection.socket.borrow().alpn() == Some(b"h2") {
        return send(connection, HTTP2_PROTOCOL_ERROR).await;
    }
    let title_case = connection.client.listener.title_case_headers;
    let mut text = format!("HTTP/1.1 {}\r\n", error.status).into_bytes();
    write_header(&mut text, "connection", b"close", title_case);
    for (name, value) in error.headers() {
        write_header(&mut text, name.as_str(), value.as_bytes(), title_case);
    }
    text.extend([b"\r\n", &error.body()[..]].concat());
    send(connection, &text).await;
}

async fn send(connection: &Connection, mut rest: &[u8]) {
    let write = async {
        while !rest.is_empty() {
            let write =
                poll_fn(|cx| Pin::new(&mut *connection.socket.borrow_mut()).poll_write(cx, rest));
            let Ok(count @ 1..) = write.await else { return };
            rest = &rest[count..];
        }
    };
    let _ = tokio::time::timeout(SEND_TIMEOUT, write).await;
}
