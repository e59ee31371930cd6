//! A pool's `buffer_requests`: reads a body whole, so that it can be sent with a length.

use crate::proxy::error::{self, Error};
use crate::proxy::read_ahead::ReadAhead;
use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};
use crate::upstream::MemoryLimit;

/// As large as one body may be set to be.
static MEMORY: MemoryLimit = MemoryLimit::new(1 << 30);

pub struct Buffer<S>(pub S);

impl<S: OutgoingService> OutgoingService for Buffer<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        if let Some(max_size) = outgoing.pool.shared.config.buffer_requests
            && !outgoing.request.upload.borrow().is_absent()
            && let Err(error) = Box::pin(buffer(outgoing, max_size)).await
        {
            return Response::error(error);
        }
        self.0.call(outgoing).await
    }
}

/// A longer body is sent on as it came.
async fn buffer(outgoing: &Outgoing<'_>, max_size: usize) -> Result<(), &'static Error> {
    let (request, length) = (outgoing.request, outgoing.request.upload.borrow().length());
    if length > Some(max_size as u64) {
        return Ok(());
    }
    let mut body = ReadAhead::new(request, &MEMORY, outgoing.settings.stream_timeout);
    while body.received() <= max_size {
        if !body.has_room() {
            // One that has a length already can do without.
            return length.map(drop).ok_or(error::BUFFERS_FULL);
        }
        if body.next().await?.is_none() {
            request.upload.borrow_mut().fix_length();
            break;
        }
    }
    Ok(())
}
