//! Stops a request that proxies keep forwarding to each other.

use crate::proxy::error;
use crate::proxy::headers::{CDN_LOOP, HeaderKind, PSEUDONYM};
use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::RequestService;
use crate::upstream::hop;

/// An application may call itself through the proxy, and copy the headers that it was sent.
const MAX_PASSES: usize = 4;

pub struct DetectLoop<S>(pub S);

impl<S: RequestService> RequestService for DetectLoop<S> {
    async fn call(&self, request: &Request) -> Box<Response> {
        if request.head.kinds.has(HeaderKind::CdnLoop) && passes(request) >= MAX_PASSES {
            return request.refuse(error::LOOP);
        }
        self.0.call(request).await
    }
}

fn passes(request: &Request) -> usize {
    let proxies = request.head.values(&CDN_LOOP).flat_map(hop::tokens);
    proxies
        .filter(|&proxy| proxy == PSEUDONYM.as_bytes())
        .count()
}
