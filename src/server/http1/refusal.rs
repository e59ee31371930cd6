//! Answers a head that never became a request: it is malformed, too large, or too slow.

use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use tokio::io::AsyncWrite;

use super::connection::Connection;
use crate::proxy::error::{self, Error};

/// How long the client has to take the answer.
const SEND_TIMEOUT: Duration = Duration::from_millis(500);

/// `status` is the one that hyper would have sent, if any.
pub async fn unparsed(connection: &Connection, cause: &hyper::Error, status: Option<[u8; 3]>) {
    let error = classify(cause, status);
    connection.client.refuse(error, cause);
    if status.is_some() {
        send(connection, error).await;
    }
}

pub async fn too_slow(connection: &Connection) {
    let error = error::HEAD_TIMEOUT;
    connection.client.refuse(error, error.message());
    send(connection, error).await;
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

async fn send(connection: &Connection, error: &Error) {
    let mut text = format!("HTTP/1.1 {}\r\nconnection: close\r\n", error.status).into_bytes();
    for (name, value) in error.headers() {
        text.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    text.extend([b"\r\n", &error.body()[..]].concat());
    let write = async {
        let mut rest = &text[..];
        while !rest.is_empty() {
            let write =
                poll_fn(|cx| Pin::new(&mut *connection.socket.borrow_mut()).poll_write(cx, rest));
            let Ok(count @ 1..) = write.await else { return };
            rest = &rest[count..];
        }
    };
    let _ = tokio::time::timeout(SEND_TIMEOUT, write).await;
}
