//! A route's `compress`.

use http::{Method, StatusCode};

use crate::proxy::compression::{Compressor, headers};
use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::{Routed, RoutedService};

pub struct Compress<S>(pub S);

impl<S: RoutedService> RoutedService for Compress<S> {
    async fn call(&self, routed: &Routed<'_>) -> Box<Response> {
        let mut response = self.0.call(routed).await;
        if routed.route.compress {
            compress(routed.request, &mut response);
        }
        response
    }
}

#[inline(never)]
fn compress(request: &Request, response: &mut Response) {
    if response.status == StatusCode::NOT_MODIFIED {
        return headers::mark_not_modified(&mut response.headers, &request.head.headers);
    }
    if !headers::is_compressible(response.status, &response.headers) {
        return;
    }
    headers::vary(&mut response.headers);
    let Some(encoding) = headers::negotiate(&request.head.headers) else {
        return;
    };
    if request.head.method == Method::HEAD {
        return headers::mark_encoded(&mut response.headers, encoding);
    }
    let length = headers::length(&response.headers);
    if !response.body.is_end_stream()
        && let Some(compressor) = Compressor::new(encoding, length, &request.client.worker)
    {
        headers::mark_encoded(&mut response.headers, encoding);
        response.body.filter(compressor);
    }
}
