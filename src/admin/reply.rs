//! The admin listener's responses.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, Response, StatusCode};
use http_body_util::Full;
use serde::Serialize;

use super::api::Problem;

pub type Reply = Response<Full<Bytes>>;

/// Why a request gets no answer.
pub struct Refusal {
    pub status: StatusCode,
    pub problem: Problem,
}

pub fn new(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Full::new(body.into()));
    *reply.status_mut() = status;
    let reply = with(reply, CONTENT_TYPE, content_type);
    let reply = with(reply, CACHE_CONTROL, "no-store");
    with(reply, X_CONTENT_TYPE_OPTIONS, "nosniff")
}

pub fn text(status: StatusCode, body: impl Into<Bytes>) -> Reply {
    new(status, "text/plain; charset=utf-8", body)
}

pub fn json(status: StatusCode, value: &impl Serialize) -> Reply {
    let mut body = serde_json::to_vec(value).expect("every map's keys are strings");
    body.push(b'\n');
    new(status, "application/json", body)
}

pub fn with(mut reply: Reply, name: HeaderName, value: &'static str) -> Reply {
    (reply.headers_mut()).insert(name, HeaderValue::from_static(value));
    reply
}

impl Refusal {
    pub fn new(status: StatusCode, error: impl Into<String>) -> Self {
        let (error, faults) = (error.into(), Vec::new());
        let problem = Problem { error, faults };
        Self { status, problem }
    }

    pub fn bad(error: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }
}

impl From<Refusal> for Reply {
    fn from(Refusal { status, problem }: Refusal) -> Self {
        let reply = json(status, &problem);
        match status {
            StatusCode::UNAUTHORIZED => with(reply, WWW_AUTHENTICATE, "Bearer realm=\"ringway\""),
            _ => reply,
        }
    }
}
