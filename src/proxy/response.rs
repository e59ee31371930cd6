//! A response on its way up through the layers, whether an upstream's or our own.

use std::cell::Cell;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, LOCATION};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use hyper::ext::ReasonPhrase;

use super::body::Body;
use super::error::{self, Error};
use super::head::Head;
use crate::value::Unbuilt;

thread_local! {
    /// The last response's box, holding its request's emptied header map. hyper keeps a response's
    /// map for the next request, so the same few maps go round and no request allocates either.
    static SPARE: Cell<Option<Box<Response>>> = const { Cell::new(None) };
}

/// Always boxed, so that each layer passes on one pointer.
#[derive(Default)]
pub struct Response {
    pub status: StatusCode,
    /// Only if it is not the usual one.
    pub reason: Option<Bytes>,
    pub headers: HeaderMap,
    pub body: Body,
    /// The index in its pool of the upstream that answered, or that was tried last.
    pub upstream: Option<usize>,
    /// Set if this stands in for an answer that no upstream gave.
    pub error: Option<&'static Error>,
}

impl Response {
    /// An empty 200.
    pub fn new() -> Box<Self> {
        SPARE.take().unwrap_or_default()
    }

    /// The one place where an error becomes a status.
    #[cold]
    pub fn error(error: &'static Error) -> Box<Self> {
        let mut response = Self::new();
        (response.status, response.error) = (error.status, Some(error));
        response.headers.extend(error.headers());
        response.body = Body::full(error.body());
        response
    }

    /// For a request from which its route's `rewrite` or `redirect` can make no URL.
    #[cold]
    pub fn unbuilt(cause: Unbuilt) -> Box<Self> {
        let Unbuilt::Refused(reason) = cause else {
            return Self::error(error::UNREAD_BODY);
        };
        let mut response = Self::error(error::NO_URL);
        response.set_text(format!("{reason}\n").into());
        response
    }

    pub fn set_text(&mut self, text: Bytes) {
        self.headers.insert(CONTENT_LENGTH, text.len().into());
        self.body = Body::full(text);
    }

    /// The upstream that this came from, unless it is our own.
    pub fn answered_by(&self) -> Option<usize> {
        self.upstream.filter(|_| self.error.is_none())
    }

    pub fn redirect(status: StatusCode, location: HeaderValue) -> Box<Self> {
        let mut response = Self::new();
        response.status = status;
        response.headers.insert(LOCATION, location);
        response
    }

    /// Gives back one that is still empty.
    pub fn recycle(self: Box<Self>) {
        SPARE.set(Some(self));
    }

    /// This takes the headers of `request`, which must be done with them.
    pub fn into_http(mut self: Box<Self>, request: &mut Head) -> http::Response<Body> {
        if request.method == Method::HEAD {
            self.body.omit_text();
        }
        let mut response = http::Response::new(std::mem::take(&mut self.body));
        *response.status_mut() = std::mem::take(&mut self.status);
        if let Some(Ok(reason)) = self.reason.take().map(ReasonPhrase::try_from) {
            response.extensions_mut().insert(reason);
        }
        request.headers.clear();
        std::mem::swap(response.headers_mut(), &mut self.headers);
        std::mem::swap(&mut self.headers, &mut request.headers);
        (self.upstream, self.error) = (None, None);
        self.recycle();
        response
    }
}
