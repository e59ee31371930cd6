//! A listener's `redirect_to_https`.

use http::{HeaderValue, StatusCode};

use crate::proxy::error;
use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::RequestService;
use crate::routing::key::host_name;

pub struct RedirectToHttps<S>(pub S);

impl<S: RequestService> RequestService for RedirectToHttps<S> {
    async fn call(&self, request: &Request) -> Box<Response> {
        if request.client.listener.redirect_to_https {
            return redirect(request);
        }
        self.0.call(request).await
    }
}

/// To HTTPS on its usual port, which is where clients find it whatever port we listen on.
#[cold]
fn redirect(request: &Request) -> Box<Response> {
    let host = request.head.host().unwrap_or_default();
    if host.is_empty() {
        return request.refuse(error::BAD_HOST);
    }
    let target = request.head.target().trim_start_matches('*').as_bytes();
    match HeaderValue::from_bytes(&[b"https://", &host_name(host)[..], target].concat()) {
        Ok(location) => Response::redirect(StatusCode::PERMANENT_REDIRECT, location),
        Err(_) => request.refuse(error::BAD_TARGET),
    }
}
