//! One request from its head to the end of its reply, however that comes.

use std::rc::Rc;
use std::time::{Duration, Instant};

use http::Version;
use http::header::{TRAILER, UPGRADE};
use http_body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::Session;
use super::admit::Head;
use super::headers::{Kind, scrub_trailers};
use super::record::Record;
use crate::routing::Snapshot;
use crate::upstream::Upload;

/// How long an HTTP/2 client may go on with an upload that has had its answer.
const LINGER: Duration = Duration::from_secs(2);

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
            let has_trailers =
                head.version == Version::HTTP_2 && head.headers.contains_key(TRAILER);
            let length = body.size_hint().exact().filter(|_| !has_trailers);
            Upload::new(
                body,
                length,
                snapshot.config.limits.max_body_size,
                scrub_trailers,
            )
        };
        session.active.update(|count| count + 1);
        session.is_closing.set(head.is_last());
        session.is_uploading.set(!upload.is_absent());
        // Whether hyper would keep any other connection alive is for it alone to know.
        let is_plain = head.version == Version::HTTP_11 && !head.kinds.has(Kind::TransferEncoding);
        // It gives a connection up to a tunnel only once it has read the body itself.
        let may_switch = head.kinds.has(Kind::Hop) && head.headers.contains_key(UPGRADE);
        session
            .may_pipe
            .set(is_plain && !may_switch && !session.over_tls);
        Self {
            session,
            upload,
            version: head.version,
            began: Instant::now(),
            record: Record::new(snapshot, head),
        }
    }

    /// Nobody needs the rest of the upload. RFC 9113, 8.1 lets us reset an HTTP/2 stream behind
    /// its reply, but some clients (curl 7.88) then discard the reply, so they get time to read it.
    pub fn dismiss_upload(&mut self) {
        if self.version == Version::HTTP_2
            && !self.upload.is_complete()
            && let Some(mut rest) = self.upload.take_rest()
        {
            let discard = async move { while let Some(Ok(_)) = rest.frame().await {} };
            tokio::task::spawn_local(tokio::time::timeout(LINGER, discard));
        }
    }

    /// Runs one poll of an exchange, which moves the upload along too.
    #[inline]
    pub fn with_upload<T>(&mut self, poll: impl FnOnce(&mut Upload) -> T) -> T {
        let polled = poll(&mut self.upload);
        self.session.is_uploading.set(!self.upload.is_complete());
        polled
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
            .has_unread_body
            .update(|unread| unread || !self.upload.is_complete());
        if let Some(record) = &mut self.record {
            record.bytes_in += self.upload.received();
            record.write(&session.worker.access, self.version, self.began.elapsed());
        }
    }
}
