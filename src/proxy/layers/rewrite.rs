//! Changes the path that the upstream gets: a route's `strip_path`.

use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};

pub struct Rewrite<S>(pub S);

impl<S: OutgoingService> OutgoingService for Rewrite<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        if outgoing.route.strip_path {
            outgoing.target = outgoing.request.head.target()[outgoing.route.path.len()..].into();
        }
        self.0.call(outgoing).await
    }
}
