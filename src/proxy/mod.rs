//! The service that every request runs through: `admit` checks and routes it, `forward` tries
//! upstreams until one answers, and the `Reply` relays the body.

mod admit;
mod caching;
mod copies;
mod download;
mod forward;
mod headers;
mod lease;
mod outgoing;
mod problem;
mod record;
mod reply;
mod respond;
mod retry;
mod session;
mod tunnel;
mod view;
mod visit;
mod worker;

use std::convert::Infallible;
use std::rc::Rc;

use http::{Request, Response};
use hyper::body::Incoming;
use tower::{Service, ServiceBuilder};

pub use download::Download;
pub use reply::Reply;
pub use session::{Handover, Session, Wait};
pub use tunnel::Tunnel;
pub use worker::Worker;

/// The service for one connection. It is always ready, and nothing in it is boxed.
pub fn service(
    session: Rc<Session>,
) -> impl Service<Request<Incoming>, Response = Response<Reply>, Error = Infallible, Future: 'static>
+ Clone
+ 'static {
    ServiceBuilder::new()
        .map_request(move |request| admit::admit(&session, request))
        .service_fn(forward::forward)
}
