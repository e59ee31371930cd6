//! A pool's `upstream_header`, which tells the client who answered.

use http::HeaderValue;

use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};

pub struct UpstreamHeader<S>(pub S);

impl<S: OutgoingService> OutgoingService for UpstreamHeader<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let mut response = self.0.call(outgoing).await;
        if let Some(name) = &outgoing.pool.shared.config.upstream_header
            && let Some(index) = response.upstream
            && let Ok(value) =
                HeaderValue::from_bytes(outgoing.pool.upstream(index).name.as_bytes())
        {
            response.headers.insert(name, value);
        }
        response
    }
}
