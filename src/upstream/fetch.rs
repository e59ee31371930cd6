//! Requests of the proxy's own: health probes and replicated copies.

use std::borrow::Cow;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, TE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode};

use super::dial::dial;
use super::{Cause, Failure, Link, RequestHead, Settings, Target, Upload, hop};

const MAX_ANSWER: usize = 64 * 1024;

#[derive(Debug)]
pub struct Fetched {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// Reading stops after about 64 KiB.
    pub body: Bytes,
    pub trailers: Option<HeaderMap>,
}

/// A head that is sent as it stands.
#[derive(Clone, Debug)]
pub struct OwnedHead {
    pub method: Method,
    pub target: String,
    pub headers: HeaderMap,
}

/// Connects, with TLS if the target has it.
pub async fn check_connect(target: &Target, timeout: Duration) -> Result<super::Stream, Failure> {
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
        max_header_size: MAX_ANSWER,
        title_case: true,
    };
    let sent = |cause| Failure {
        cause,
        sent: true,
        stale: false,
    };
    let answer = async {
        let link = Link::new(Arc::new(target.clone()));
        let mut exchange = link.open(&head, &upload, &settings).await?;
        let mut headers = HeaderMap::new();
        let status = poll_fn(|cx| exchange.poll_head(cx, &mut upload, &mut headers))
            .await?
            .status;
        let (mut body, mut trailers) = (Vec::new(), None);
        while read_body && body.len() < MAX_ANSWER {
            let frame = poll_fn(|cx| exchange.poll_frame(cx, &mut upload))
                .await
                .map_err(sent)?;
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
        .unwrap_or_else(|_| Err(sent(Cause::ResponseTimeout)))
}

impl OwnedHead {
    /// A copy of `head` that offers no upgrade and waits for no `100 Continue`.
    pub fn of(head: &impl RequestHead) -> Self {
        let mut headers = HeaderMap::new();
        let mut add = |name: &HeaderName, value: &[u8]| {
            if let Ok(value) = HeaderValue::from_bytes(value) {
                headers.append(name, value);
            }
        };
        head.headers(&mut add);
        if let Some(host) = head.host() {
            add(&HOST, host);
        }
        if head.accepts_trailers() {
            add(&TE, b"trailers");
        }
        Self {
            method: head.method().clone(),
            target: head.target().into_owned(),
            headers,
        }
    }
}

impl RequestHead for OwnedHead {
    fn method(&self) -> &Method {
        &self.method
    }

    fn target(&self) -> Cow<'_, str> {
        Cow::from(&self.target)
    }

    fn host(&self) -> Option<&[u8]> {
        self.headers.get(HOST).map(|host| host.as_bytes())
    }

    fn headers(&self, mut field: impl FnMut(&HeaderName, &[u8])) {
        for (name, value) in &self.headers {
            let framing = name == CONTENT_LENGTH && value != "0";
            if name != HOST && !framing && !hop::is_hop_by_hop(name) {
                field(name, value.as_bytes());
            }
        }
    }

    fn accepts_trailers(&self) -> bool {
        self.headers.contains_key(TE)
    }
}
