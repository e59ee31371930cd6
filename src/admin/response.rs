//! The admin listener's responses.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, StatusCode};
use http_body_util::Full;
use serde::Serialize;

use super::api::ErrorBody;
use crate::printable;

pub type Response = http::Response<Full<Bytes>>;

/// Why a request is refused.
pub struct ApiError {
    pub status: StatusCode,
    pub body: ErrorBody,
}

pub fn new(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let response = with_header(response, CONTENT_TYPE, content_type);
    let response = with_header(response, CACHE_CONTROL, "no-store");
    with_header(response, X_CONTENT_TYPE_OPTIONS, "nosniff")
}

pub fn text(status: StatusCode, body: impl Into<Bytes>) -> Response {
    new(status, "text/plain; charset=utf-8", body)
}

pub fn json(status: StatusCode, value: &impl Serialize) -> Response {
    let mut body = Vec::new();
    printable::write_json(&mut body, value).expect("every map's keys are strings");
    body.push(b'\n');
    new(status, "application/json", body)
}

pub fn with_header(mut response: Response, name: HeaderName, value: &'static str) -> Response {
    (response.headers_mut()).insert(name, HeaderValue::from_static(value));
    response
}

impl ApiError {
    pub fn new(status: StatusCode, error: impl Into<String>) -> Self {
        let (error, faults) = (error.into(), Vec::new());
        let body = ErrorBody { error, faults };
        Self { status, body }
    }

    pub fn bad_request(error: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }
}

impl From<ApiError> for Response {
    fn from(ApiError { status, body }: ApiError) -> Self {
        let response = json(status, &body);
        match status {
            StatusCode::UNAUTHORIZED => {
                with_header(response, WWW_AUTHENTICATE, "Bearer realm=\"ringway\"")
            }
            _ => response,
        }
    }
}
