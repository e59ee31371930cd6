//! One request from its head to the end of its reply, however that comes.

use std::rc::Rc;
use std::time::Instant;

use http::Version;
use http::header::TRAILER;
use http_body::Body;
use hyper::body::Incoming;

use super::Session;
use super::admit::Head;
use super::fields::scrub_trailers;
use super::record::Record;
use crate::routing::Snapshot;
use crate::upstream::Upload;

/// Dropping it tells the connection, and writes the access log's line.
pub struct Visit {
    pub session: Rc<Session>,
    pub upload: Upload,
    pub version: Version,
    pub began: Instant,
    /// `None` while the access log is off.
    pub record: Option<Box<Record>>,
}

impl Visit {
    pub fn begin(session: Rc<Session>, snapshot: &Snapshot, head: &Head, body: Incoming) -> Self {
        let upload = if body.is_end_stream() {
            Upload::default()
        } else {
            // HTTP/1 carries trailers only behind chunks.
            let has_trailers = head.version == Version::HTTP_2 && head.fields.contains_key(TRAILER);
            let length = body.size_hint().exact().filter(|_| !has_trailers);
            Upload::new(
                body,
                length,
                snapshot.config.limits.max_body_size,
                scrub_trailers,
            )
        };
        session.active.update(|count| count + 1);
        Self {
            session,
            upload,
            version: head.version,
            began: Instant::now(),
            record: Record::new(snapshot, head),
        }
    }

    /// Edits the access log's line, if there is to be one.
    pub fn note(&mut self, edit: impl FnOnce(&mut Record)) {
        if let Some(record) = &mut self.record {
            edit(record);
        }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        let session = &self.session;
        session.active.update(|count| count - 1);
        session.ended.update(|count| count.wrapping_add(1));
        session
            .unread
            .update(|unread| unread || !self.upload.is_complete());
        if let Some(record) = &mut self.record {
            record.bytes_in += self.upload.received();
            record.write(&session.worker.access, self.version, self.began.elapsed());
        }
    }
}
