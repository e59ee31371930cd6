//! A listener's `redirect_to_https`.

use http::StatusCode;

use crate::config::HttpsRedirect;
use crate::proxy::error;
use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::RequestService;

pub struct RedirectToHttps<S>(pub S);

impl<S: RequestService> RequestService for RedirectToHttps<S> {
    async fn call(&self, request: &Request) -> Box<Response> {
        if let Some(https) = &request.client.listener.https_redirect
            && !request.values().is_https()
            && !https.exempts(request.head.uri.path())
        {
            return redirect(request, https);
        }
        self.0.call(request).await
    }
}

#[cold]
fn redirect(request: &Request, https: &HttpsRedirect) -> Box<Response> {
    let host = request.head.host().unwrap_or_default();
    if host.is_empty() {
        return request.refuse(error::BAD_HOST);
    }
    match https.location(host, request.head.target()) {
        Some(location) => Response::redirect(StatusCode::PERMANENT_REDIRECT, location),
        None => request.refuse(error::BAD_TARGET),
    }
}
