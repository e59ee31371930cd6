//! One admin connection, and the limits that keep it from holding memory or a place for ever.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, StatusCode};
use http_body::Body;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{sleep, timeout};

use super::api::MAX_BODY;
use super::response::{ApiError, Response};

const MAX_HEAD: usize = 64 << 10;
/// For a request's headers, the wait before it included, and again for its body.
const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection takes requests, and then how long its last answer may take.
const LIFETIME: Duration = Duration::from_secs(120);

/// Answers requests until the client leaves, a limit is reached or `closing` completes.
pub async fn serve<F: Future<Output = Response>>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    handler: impl Fn(Request<Incoming>) -> F,
    closing: impl Future<Output = ()>,
) {
    let service = service_fn(move |request| {
        let response = handler(request);
        async move { Ok::<_, Infallible>(response.await) }
    });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(READ_TIMEOUT)
            .max_buf_size(MAX_HEAD)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service)
    );
    tokio::select! {
        _ = &mut connection => return,
        () = closing => {}
        () = sleep(LIFETIME) => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(LIFETIME, connection).await;
}

/// A request's whole body.
pub async fn read(body: Incoming) -> Result<Bytes, ApiError> {
    let too_large = || {
        let message = format!("the body is larger than {} MiB", MAX_BODY >> 20);
        ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message)
    };
    if body.size_hint().lower() > MAX_BODY as u64 {
        return Err(too_large());
    }
    // Copied as it comes: a list of one-byte chunks would outweigh the limit many times.
    let whole = async {
        let (mut body, mut whole) = (Limited::new(body, MAX_BODY), Vec::new());
        while let Some(frame) = body.frame().await {
            match frame {
                Ok(frame) => whole.extend(frame.data_ref().into_iter().flatten()),
                Err(error) if error.is::<LengthLimitError>() => return Err(too_large()),
                Err(error) => {
                    return Err(ApiError::bad_request(format!(
                        "cannot read the body: {error}"
                    )));
                }
            }
        }
        Ok(Bytes::from(whole))
    };
    let late = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body took too long");
    timeout(READ_TIMEOUT, whole).await.map_err(late)?
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::time::Instant;

    use super::*;
    use crate::admin::response;

    /// Sends `request` and reads nothing until the server has hung up.
    async fn abandon(request: &str, answer_size: usize) -> (Duration, String) {
        let (mut client, server) = tokio::io::duplex(4096);
        client.write_all(request.as_bytes()).await.unwrap();
        let handler = async |request: Request<Incoming>| match read(request.into_body()).await {
            Ok(_) => response::text(StatusCode::OK, "x".repeat(answer_size)),
            Err(error) => error.into(),
        };
        let began = Instant::now();
        serve(server, handler, std::future::pending()).await;
        let mut received = String::new();
        client.read_to_string(&mut received).await.unwrap();
        (began.elapsed(), received)
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_client_is_dropped() {
        for request in ["", "GET / HT", "GET / HTTP/1.1\r\n\r\n"] {
            assert_eq!(abandon(request, 1).await.0.as_secs(), 10, "{request:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_stalled_body_gets_408() {
        let (_, received) = abandon("POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\n{", 1).await;
        assert!(received.starts_with("HTTP/1.1 408"), "{received}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_does_not_read_is_dropped() {
        let (waited, _) = abandon("GET / HTTP/1.1\r\n\r\n", 1 << 20).await;
        assert!(
            waited <= 2 * LIFETIME + Duration::from_secs(1),
            "{waited:?}"
        );
    }
}
