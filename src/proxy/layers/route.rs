//! Finds the request's route.

use crate::proxy::error;
use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::{RequestService, Routed, RoutedService};
use crate::routing::{Matched, Unrouted};

pub struct Route<S>(pub S);

impl<S: RoutedService> RequestService for Route<S> {
    async fn call(&self, request: &Request) -> Box<Response> {
        let (snapshot, listener) = (&request.local.snapshot, &request.client.listener);
        let Matched {
            route: index,
            prefix_len,
        } = match snapshot.find_route(&request.values(), snapshot.listener_name(listener)) {
            Ok(Ok(matched)) => matched,
            Ok(Err(Unrouted::NoMatch)) => return request.refuse(error::NO_ROUTE),
            Ok(Err(Unrouted::Ambiguous)) => return request.refuse(error::AMBIGUOUS_PATH),
            Err(_) => return request.refuse(error::UNREAD_BODY),
        };
        if let Some(record) = request.log.get() {
            record.set_target(&snapshot.masked(Some(index), request.head.target()));
        }
        let route = &snapshot.config.routes[index];
        if let Some(trace) = request.trace.get() {
            trace.set_route(&request.head, &snapshot.config, route, prefix_len);
        }
        self.0
            .call(&Routed {
                request,
                route,
                index,
                prefix_len,
            })
            .await
    }
}
