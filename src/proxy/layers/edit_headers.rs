//! A route's `request_headers` and `response_headers`.

use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};

pub struct EditHeaders<S>(pub S);

impl<S: OutgoingService> OutgoingService for EditHeaders<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let edits = &outgoing.route.request_headers;
        if !edits.set.is_empty() || !edits.remove.is_empty() {
            outgoing.edits = Some(edits);
        }
        let mut response = self.0.call(outgoing).await;
        let edits = &outgoing.route.response_headers;
        for name in &edits.remove {
            response.headers.remove(name);
        }
        for (name, value) in &edits.set {
            response.headers.insert(name, value.clone());
        }
        response
    }
}
