//! `max_body_size`.

use crate::proxy::error;
use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};

pub struct LimitBody<S>(pub S);

impl<S: OutgoingService> OutgoingService for LimitBody<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let limits = &outgoing.request.config().limits;
        if let Some(max_size) = outgoing.route.max_body_size.or(limits.max_body_size)
            && !outgoing.request.upload.borrow_mut().limit(max_size)
        {
            return Response::error(error::BODY_TOO_LARGE);
        }
        self.0.call(outgoing).await
    }
}
