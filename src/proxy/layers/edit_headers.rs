//! A route's `request_headers` and `response_headers`.

use crate::proxy::error;
use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};

pub struct EditHeaders<S>(pub S);

impl<S: OutgoingService> OutgoingService for EditHeaders<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let (request, route) = (outgoing.request, outgoing.route);
        if !route.request_headers.is_empty() {
            match route.request_headers.for_request(&request.values()) {
                Ok(edits) => outgoing.edits = Some(edits),
                Err(_) => return Response::error(error::UNREAD_BODY),
            }
        }
        let mut response = self.0.call(outgoing).await;
        if !route.response_headers.is_empty()
            && let Ok(edits) = route.response_headers.for_request(&request.values())
        {
            edits.apply(&mut response.headers);
        }
        response
    }
}
