//! Finds the request's route.

use crate::proxy::error;
use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::{RequestService, Routed, RoutedService};
use crate::routing::Unrouted;

pub struct Route<S>(pub S);

impl<S: RoutedService> RequestService for Route<S> {
    async fn call(&self, request: &Request) -> Box<Response> {
        let (snapshot, head) = (&request.local.snapshot, &request.head);
        let route = match snapshot.route(head.host().unwrap_or_default(), head.uri.path()) {
            Ok(index) => &snapshot.config.routes[index],
            Err(Unrouted::NoMatch) => return request.refuse(error::NO_ROUTE),
            Err(Unrouted::Ambiguous) => return request.refuse(error::AMBIGUOUS_PATH),
        };
        self.0.call(&Routed { request, route }).await
    }
}
