//! The whole request path.

use std::convert::Infallible;

use tower::{Service, ServiceBuilder, service_fn};

use super::body::Body;
use super::layers::*;
use super::request::Request;
use super::stages::RequestService;

/// A request goes down this list, and its response comes back up. Each layer is a file of that name
/// in `layers`, and may answer in place of those below it.
///
/// A response comes up as soon as its head has arrived. Its `Body` then streams, or after a 101
/// turns into a `Tunnel`, without passing through the layers.
fn stack() -> impl RequestService {
    ServiceBuilder::new()
        // A `Request`, as the client sent it.
        .layer_fn(AccessLog)
        .layer_fn(CountStatus)
        .layer_fn(Trace)
        .layer_fn(AltSvc)
        .layer_fn(Validate)
        .layer_fn(DetectLoop)
        .layer_fn(AcmeChallenge)
        .layer_fn(RedirectToHttps)
        .layer_fn(Peek)
        .layer_fn(Route)
        // `Routed`: it has a route.
        .layer_fn(RateLimit)
        .layer_fn(Compress)
        .layer_fn(Respond)
        .layer_fn(SelectPool)
        // `Outgoing`: it has a pool.
        .layer_fn(Metrics)
        .layer_fn(Pin)
        .layer_fn(UpstreamHeader)
        .layer_fn(EditHeaders)
        .layer_fn(Rewrite)
        .layer_fn(Timeouts)
        .layer_fn(LimitBody)
        .layer_fn(Buffer)
        .layer_fn(Key)
        .layer_fn(Sessions)
        .layer_fn(Misplaced)
        .layer_fn(AuthAffinity)
        .layer_fn(Duplex)
        .layer_fn(Replicate)
        .layer_fn(Balance)
        // An `Attempt`: it has an upstream. What follows runs again for each retry.
        .layer_fn(TraceAttempt)
        .layer_fn(Queue)
        .layer_fn(PassiveHealth)
        .layer_fn(Handoff)
        .layer_fn(ServerName)
        .layer_fn(Upgrade)
        .layer_fn(PrivateConnection)
        .service(Exchange)
}

/// The stack as a server calls it. It is always ready, has no size, and boxes nothing.
pub fn service()
-> impl Service<Request, Response = http::Response<Body>, Error = Infallible, Future: 'static> {
    service_fn(|mut request: Request| async move {
        let response = stack().call(&request).await;
        Ok(response.into_http(&mut request.head))
    })
}
