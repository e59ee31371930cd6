//! What the access log will say of a request, gathered as it goes.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use http::header::{REFERER, USER_AGENT};
use http::{HeaderValue, Method, Version};
use smallvec::SmallVec;

use super::error::Error;
use super::head::Head;
use super::worker::Worker;
use crate::config::AccessFormat;
use crate::routing::Snapshot;
use crate::telemetry::stats::KeyKind;
use crate::telemetry::{Entry, Field, masked_url};

/// nginx's number for a client that left before there was a response.
const CLIENT_LEFT: u16 = 499;

/// The request, its body and the response's body each hold this. The line is written when the last
/// of them lets go, however the request ended.
pub struct LogRecord {
    worker: Rc<Worker>,
    format: AccessFormat,
    began: Instant,
    client: IpAddr,
    method: Method,
    version: Version,
    /// The request id, the host, the masked referer, the user agent and the masked target.
    text: RefCell<SmallVec<[u8; 128]>>,
    /// Where each but the last of those ends.
    ends: [usize; 4],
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
    pub trace_id: Option<u128>,
    pub session: Option<&'static str>,
    pub error: Option<&'static Error>,
    pub fields: Vec<Field>,
}

impl LogRecord {
    pub fn new(worker: Rc<Worker>, snapshot: &Snapshot, head: &Head, began: Instant) -> Rc<Self> {
        let mut text = SmallVec::from_slice(head.request_id());
        let id_end = text.len();
        text.extend_from_slice(head.host().unwrap_or_default());
        let mut ends = [id_end, text.len(), text.len(), text.len()];
        let format = snapshot.config.log.access_format;
        if format == AccessFormat::Combined {
            let header = |name| {
                head.headers
                    .get(name)
                    .map_or(&[][..], HeaderValue::as_bytes)
            };
            let mask = |target: &str| snapshot.masked(None, target).into_owned();
            text.extend_from_slice(masked_url(header(REFERER), mask).as_bytes());
            ends[2] = text.len();
            text.extend_from_slice(header(USER_AGENT));
            ends[3] = text.len();
        }
        text.extend_from_slice(snapshot.masked(None, head.target()).as_bytes());
        Rc::new(Self {
            worker,
            format,
            began,
            client: head.client,
            method: head.method.clone(),
            version: head.version,
            text: text.into(),
            ends,
            outcome: RefCell::default(),
        })
    }

    /// Until the route is known, the target is masked as for any route.
    pub fn set_target(&self, masked: &str) {
        let mut text = self.text.borrow_mut();
        text.truncate(self.ends[3]);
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
        let (text, [id_end, host_end, referer_end, agent_end]) = (self.text.get_mut(), self.ends);
        let entry = Entry {
            client: self.client,
            method: self.method.as_str(),
            host: &text[id_end..host_end],
            target: str::from_utf8(&text[agent_end..]).unwrap_or_default(),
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
            request_id: &text[..id_end],
            trace_id: outcome.trace_id,
            session: outcome.session,
            error: outcome.error.map(Error::message),
            referer: &text[host_end..referer_end],
            user_agent: &text[referer_end..agent_end],
            fields: &outcome.fields,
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
        trace_id: None,
        session: None,
        error: Some(error.message()),
        referer: b"",
        user_agent: b"",
        fields: &[],
    };
    (worker.access).write(worker.local().snapshot.config.log.access_format, &entry);
}
