//! Requests of the proxy's own: health checks.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Request, StatusCode};

use super::dial::{Stream, dial};
use super::failure::{Cause, Failure};
use super::head::OwnedHead;
use super::pool::ConnectionPool;
use super::settings::Settings;
use super::target::Target;
use super::upload::Upload;

const MAX_RESPONSE: usize = 64 * 1024;

#[derive(Debug)]
pub struct Fetched {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// Reading stops after about 64 KiB.
    pub body: Bytes,
    pub trailers: Option<HeaderMap>,
}

/// Connects, with TLS if the target has it.
pub async fn check_connect(target: &Target, timeout: Duration) -> Result<Stream, Failure> {
    dial(target, timeout).await.map_err(Failure::unsent)
}

/// Sends `request` on a connection of its own, all within `timeout`.
pub async fn fetch(
    target: &Target,
    request: Request<Bytes>,
    timeout: Duration,
    read_body: bool,
) -> Result<Fetched, Failure> {
    let (parts, body) = request.into_parts();
    let head = OwnedHead {
        method: parts.method,
        target: parts.uri.to_string(),
        headers: parts.headers,
    };
    let mut upload = Upload::whole(body, None);
    let settings = Settings {
        connect_timeout: timeout,
        response_timeout: timeout,
        stream_timeout: timeout,
        max_header_size: MAX_RESPONSE,
        title_case: true,
    };
    let answer = async {
        let pool = ConnectionPool::new(Arc::new(target.clone()));
        let connection = pool.connect(upload.length(), &settings).await?;
        let mut exchange = pool.start(connection, &head, &upload, &settings)?;
        let mut headers = HeaderMap::new();
        let status = poll_fn(|cx| exchange.poll_head(cx, &mut upload, &mut headers))
            .await?
            .status;
        let (mut body, mut trailers) = (Vec::new(), None);
        while read_body && body.len() < MAX_RESPONSE {
            let frame = poll_fn(|cx| exchange.poll_frame(cx))
                .await
                .map_err(Failure::sent)?;
            match frame.map(http_body::Frame::into_data) {
                Some(Ok(data)) => body.extend_from_slice(&data),
                Some(Err(frame)) => trailers = frame.into_trailers().ok(),
                None => break,
            }
        }
        Ok(Fetched {
            status,
            headers,
            body: body.into(),
            trailers,
        })
    };
    tokio::time::timeout(timeout, answer)
        .await
        .unwrap_or_else(|_| Err(Failure::sent(Cause::ResponseTimeout)))
}
