//! What the access log will say of a request, gathered as it goes.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use http::{Method, Version};
use smallvec::SmallVec;

use super::error::Error;
use super::head::Head;
use super::worker::Worker;
use crate::config::LogFormat;
use crate::routing::Snapshot;
use crate::telemetry::Entry;
use crate::telemetry::stats::KeyKind;

/// nginx's number for a client that left before there was a response.
const CLIENT_LEFT: u16 = 499;

/// The request, its body and the response's body each hold this. The line is written when the last
/// of them lets go, however the request ended.
pub struct LogRecord {
    worker: Rc<Worker>,
    format: LogFormat,
    began: Instant,
    client: IpAddr,
    method: Method,
    version: Version,
    /// The request id, the host and the masked target.
    text: RefCell<SmallVec<[u8; 128]>>,
    id_end: usize,
    host_end: usize,
    outcome: RefCell<Outcome>,
}

#[derive(Default)]
pub struct Outcome {
    /// The status, and how long it took to have one.
    pub head: Option<(u16, Duration)>,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub pool: Option<Rc<str>>,
    pub upstream: Option<Rc<str>>,
    pub attempts: u32,
    pub key_kind: Option<KeyKind>,
    pub key_digest: Option<u32>,
    pub error: Option<&'static Error>,
}

impl LogRecord {
    pub fn new(worker: Rc<Worker>, snapshot: &Snapshot, head: &Head, began: Instant) -> Rc<Self> {
        let mut text = SmallVec::from_slice(head.request_id());
        let id_end = text.len();
        text.extend_from_slice(head.host().unwrap_or_default());
        let host_end = text.len();
        text.extend_from_slice(snapshot.masked(None, head.target()).as_bytes());
        Rc::new(Self {
            worker,
            format: snapshot.config.log.format,
            began,
            client: head.client,
            method: head.method.clone(),
            version: head.version,
            text: text.into(),
            id_end,
            host_end,
            outcome: RefCell::default(),
        })
    }

    /// Until the route is known, the target is masked as for any route.
    pub fn set_target(&self, masked: &str) {
        let mut text = self.text.borrow_mut();
        text.truncate(self.host_end);
        text.extend_from_slice(masked.as_bytes());
    }

    pub fn note(&self, edit: impl FnOnce(&mut Outcome)) {
        edit(&mut self.outcome.borrow_mut());
    }
}

impl Drop for LogRecord {
    fn drop(&mut self) {
        let (outcome, total) = (self.outcome.get_mut(), self.began.elapsed());
        let (status, head) = outcome.head.unwrap_or((CLIENT_LEFT, total));
        let text = self.text.get_mut();
        let entry = Entry {
            client: self.client,
            method: self.method.as_str(),
            host: &text[self.id_end..self.host_end],
            target: str::from_utf8(&text[self.host_end..]).unwrap_or_default(),
            version: self.version,
            status,
            bytes_in: outcome.bytes_in,
            bytes_out: outcome.bytes_out,
            head,
            total,
            pool: outcome.pool.as_deref(),
            upstream: outcome.upstream.as_deref(),
            attempts: outcome.attempts,
            key_kind: outcome.key_kind.unwrap_or(KeyKind::None),
            key_digest: outcome.key_digest,
            request_id: &text[..self.id_end],
            error: outcome.error.map(Error::message),
        };
        self.worker.access.write(self.format, &entry);
    }
}

/// The line for a head that could not be read, and so has no method or target to show.
pub fn write_unparsed(worker: &Worker, client: IpAddr, error: &Error) {
    let entry = Entry {
        client,
        method: "-",
        host: b"",
        target: "-",
        version: Version::HTTP_11,
        status: error.status.as_u16(),
        bytes_in: 0,
        bytes_out: error.body().len() as u64,
        head: Duration::ZERO,
        total: Duration::ZERO,
        pool: None,
        upstream: None,
        attempts: 0,
        key_kind: KeyKind::None,
        key_digest: None,
        request_id: &super::head::random_id(),
        error: Some(error.message()),
    };
    (worker.access).write(worker.local().snapshot.config.log.format, &entry);
}
