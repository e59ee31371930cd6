//! What the access log will say of a request, gathered as it goes.

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, Version};
use smallvec::SmallVec;

use super::admit::Head;
use super::headers::Kind;
use super::outgoing::REQUEST_ID;
use super::view::Backend;
use crate::config::{self, AccessLog, LogFormat};
use crate::routing::Snapshot;
use crate::telemetry::stats::KeyKind;
use crate::telemetry::{AccessWriter, Entry};

/// nginx's number for a client that left before there was a reply.
const CLIENT_LEFT: u16 = 499;

/// A client's own request id is kept up to this length.
const MAX_ID: usize = 200;

pub struct Record {
    format: LogFormat,
    client: IpAddr,
    method: Method,
    /// The request id, the host and the masked target.
    text: SmallVec<[u8; 128]>,
    id_end: usize,
    host_end: usize,
    pub status: u16,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub head: Option<Duration>,
    pub backend: Option<Rc<Backend>>,
    /// Only if no upstream was chosen.
    pub pool: Option<Arc<config::Pool>>,
    pub attempts: u32,
    pub key_kind: KeyKind,
    pub key_digest: Option<u32>,
    pub error: Option<&'static str>,
}

impl Record {
    /// `None` while the log is off.
    #[inline]
    pub fn new(snapshot: &Snapshot, head: &Head) -> Option<Box<Self>> {
        let log = &snapshot.config.log;
        if matches!(log.access, AccessLog::Off) {
            return None;
        }
        let mut record = Box::new(Self {
            format: log.format,
            client: head.client,
            method: head.method.clone(),
            text: SmallVec::new(),
            id_end: 0,
            host_end: 0,
            status: CLIENT_LEFT,
            bytes_in: 0,
            bytes_out: 0,
            head: None,
            backend: None,
            pool: None,
            attempts: 0,
            key_kind: KeyKind::None,
            key_digest: None,
            error: None,
        });
        let given = head
            .kinds
            .has(Kind::RequestId)
            .then(|| head.headers.get(&REQUEST_ID))
            .flatten();
        match given.filter(|id| (1..=MAX_ID).contains(&id.len())) {
            Some(id) => record.text.extend_from_slice(id.as_bytes()),
            None => record.text.extend_from_slice(&random_id()),
        }
        record.id_end = record.text.len();
        record
            .text
            .extend_from_slice(head.host().unwrap_or_default());
        record.host_end = record.text.len();
        record
            .text
            .extend_from_slice(snapshot.masked(head.target()).as_bytes());
        Some(record)
    }

    pub fn request_id(&self) -> &[u8] {
        &self.text[..self.id_end]
    }

    pub fn write(&self, log: &AccessWriter, version: Version, total: Duration) {
        let backend = self.backend.as_deref();
        let entry = Entry {
            client: self.client,
            method: self.method.as_str(),
            host: &self.text[self.id_end..self.host_end],
            target: str::from_utf8(&self.text[self.host_end..]).unwrap_or_default(),
            version,
            status: self.status,
            bytes_in: self.bytes_in,
            bytes_out: self.bytes_out,
            head: self.head.unwrap_or(total),
            total,
            pool: backend
                .map(|backend| &*backend.pool)
                .or(self.pool.as_ref().map(|pool| &*pool.name)),
            upstream: backend.map(|backend| &*backend.name),
            attempts: self.attempts,
            key_kind: self.key_kind,
            key_digest: self.key_digest,
            request_id: self.request_id(),
            error: self.error,
        };
        log.write(self.format, &entry);
    }
}

/// 32 hex digits, as nginx makes them.
fn random_id() -> [u8; 32] {
    let bits = fastrand::u128(..).to_le_bytes();
    std::array::from_fn(|place| {
        b"0123456789abcdef"[usize::from(bits[place / 2] >> (place % 2 * 4)) & 15]
    })
}
