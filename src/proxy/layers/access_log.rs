//! Opens the request's line in the access log, and counts the bytes each way.

use std::rc::Rc;
use std::task::{Context, Poll, ready};

use crate::config;
use crate::proxy::log_record::LogRecord;
use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::RequestService;
use crate::upstream::{Cause, Chunk, Pipe, Source};

pub struct AccessLog<S>(pub S);

impl<S: RequestService> RequestService for AccessLog<S> {
    async fn call(&self, request: &Request) -> Box<Response> {
        if !matches!(request.config().log.access, config::AccessLog::Off) {
            open(request);
        }
        let mut response = self.0.call(request).await;
        if let Some(record) = request.log.get() {
            record.note(|outcome| {
                outcome.head = Some((response.status.as_u16(), request.began.elapsed()));
                outcome.error = response.error;
            });
            response.body.log = Some(record.clone());
        }
        response
    }
}

fn open(request: &Request) {
    let record = request.log.get_or_init(|| {
        let (worker, snapshot) = (request.client.worker.clone(), &request.local.snapshot);
        LogRecord::new(worker, snapshot, &request.head, request.began)
    });
    if !request.local.log_fields.is_empty() {
        request.note_fields();
    }
    request.upload.borrow_mut().wrap_source(|source| {
        let record = record.clone();
        Box::new(Counted { source, record })
    });
}

/// A request's body that adds to `bytes_in`.
struct Counted {
    source: Box<dyn Source>,
    record: Rc<LogRecord>,
}

impl Source for Counted {
    fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        pipe: Option<&mut Pipe>,
    ) -> Poll<Result<Option<Chunk>, Cause>> {
        let chunk = ready!(self.source.poll_chunk(cx, pipe))?;
        let size = chunk.as_ref().map_or(0, Chunk::size);
        self.record.note(|outcome| outcome.bytes_in += size as u64);
        Poll::Ready(Ok(chunk))
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_end_stream()
    }

    fn can_splice(&self) -> bool {
        self.source.can_splice()
    }
}
