//! A route's `redirect` and `respond`, which need no upstream.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};

use crate::config::{self, Action};
use crate::proxy::response::Response;
use crate::proxy::stages::{Routed, RoutedService};
use crate::value::{Redirect, Unbuilt};

pub struct Respond<S>(pub S);

impl<S: RoutedService> RoutedService for Respond<S> {
    async fn call(&self, routed: &Routed<'_>) -> Box<Response> {
        let response = match &routed.route.action {
            Action::Pool(_) | Action::Split(_) => return self.0.call(routed).await,
            Action::Redirect(to) => redirect(routed, to),
            Action::Respond(with) => Ok(fixed(with)),
        };
        (response.and_then(|response| edited(routed, response))).unwrap_or_else(Response::unbuilt)
    }
}

fn redirect(routed: &Routed<'_>, to: &Redirect) -> Result<Box<Response>, Unbuilt> {
    let values = routed.request.values();
    let target = routed.route.target(&values, routed.prefix_len)?;
    Ok(Response::redirect(
        to.status,
        to.location(&values, &target)?,
    ))
}

fn fixed(with: &config::Respond) -> Box<Response> {
    let mut response = Response::new();
    response.status = with.status;
    if !matches!(
        with.status,
        StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED
    ) {
        response.set_text(with.body.clone());
    }
    if !with.body.is_empty() {
        let text = HeaderValue::from_static("text/plain; charset=utf-8");
        response.headers.insert(CONTENT_TYPE, text);
    }
    response
}

fn edited(routed: &Routed<'_>, mut response: Box<Response>) -> Result<Box<Response>, Unbuilt> {
    let edits = (routed.route.response_headers).for_request(&routed.request.values())?;
    edits.apply(&mut response.headers);
    Ok(response)
}
