//! The whole request path.

use std::convert::Infallible;

use tower::{Service, ServiceBuilder, service_fn};

use super::body::Body;
use super::layers::*;
use super::request::Request;
use super::stages::RequestService;

/// A request goes down this list, and its response comes back up. Each layer is a file of that name
/// in `layers`, and may answer in place of those below it.
fn stack() -> impl RequestService {
    ServiceBuilder::new()
        // A `Request`, as the client sent it.
        .layer_fn(AccessLog)
        .layer_fn(Validate)
        .layer_fn(RedirectToHttps)
        .layer_fn(Route)
        // `Routed`: it has a route.
        .layer_fn(SelectPool)
        // `Outgoing`: it has a pool.
        .layer_fn(Metrics)
        .layer_fn(Pin)
        .layer_fn(UpstreamHeader)
        .layer_fn(EditHeaders)
        .layer_fn(Rewrite)
        .layer_fn(LimitBody)
        .layer_fn(Key)
        .layer_fn(Duplex)
        .layer_fn(Retry)
        // An `Attempt`: it has an upstream. What follows runs again for each retry.
        .layer_fn(PassiveHealth)
        .layer_fn(Replicate)
        .layer_fn(Handoff)
        .service(Exchange)
}

/// The stack as a server calls it. It is always ready, and boxes nothing.
pub fn service()
-> impl Service<Request, Response = http::Response<Body>, Error = Infallible, Future: 'static> {
    service_fn(|mut request: Request| async move {
        let response = stack().call(&request).await;
        Ok(response.into_http(&mut request.head))
    })
}
