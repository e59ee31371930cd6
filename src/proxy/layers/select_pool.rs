//! Sends a routed request towards its pool.

use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService, Routed, RoutedService};
use crate::routing::Affinity;

pub struct SelectPool<S>(pub S);

impl<S: OutgoingService> RoutedService for SelectPool<S> {
    async fn call(&self, routed: &Routed<'_>) -> Box<Response> {
        let &Routed { request, route } = routed;
        let pool = request.local.pool(route.pool);
        request.note(|outcome| outcome.pool = Some(pool.name.clone()));
        let mut outgoing = Outgoing {
            request,
            route,
            pool,
            target: request.head.target().into(),
            edits: None,
            affinity: Affinity::NONE,
        };
        self.0.call(&mut outgoing).await
    }
}
