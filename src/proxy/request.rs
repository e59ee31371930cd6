//! A request as the client sent it, with the config that it is served under.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use http::Version;
use http::header::TRAILER;
use http::request::Parts;

use super::client::Client;
use super::error::Error;
use super::head::Head;
use super::headers::filter_trailers;
use super::local::LocalSnapshot;
use super::log_record::{LogRecord, Outcome};
use super::request_trace::RequestTrace;
use super::response::Response;
use crate::config::Config;
use crate::upstream::{Source, Upload};
use crate::value::{self, Peek};

pub struct Request {
    pub head: Head,
    /// Borrowed for one poll at a time.
    pub(super) upload: RefCell<Upload>,
    pub(super) client: Rc<Client>,
    /// Loaded once, so that a request sees one whole config.
    pub(super) local: Rc<LocalSnapshot>,
    pub(super) began: Instant,
    /// Set by the `AccessLog` layer, if the log is on.
    pub(super) log: OnceCell<Rc<LogRecord>>,
    /// Set by the `Trace` layer, if tracing is on.
    pub(super) trace: OnceCell<Rc<RequestTrace>>,
    /// Set by the `Peek` layer, if any value lies in the body. No value needs more after that.
    pub(super) peek: OnceCell<Box<Peek>>,
}

impl Request {
    /// A request with no body.
    pub fn new(client: &Rc<Client>, parts: Parts) -> Self {
        let local = client.worker.local();
        Self {
            head: Head::new(parts, client.peer, &local.snapshot.config),
            upload: RefCell::default(),
            client: client.clone(),
            local,
            began: Instant::now(),
            log: OnceCell::new(),
            trace: OnceCell::new(),
            peek: OnceCell::new(),
        }
    }

    /// Gives it a body, with the length that the client announced.
    pub fn set_body(&mut self, source: impl Source + 'static, length: Option<u64>) {
        // HTTP/2 and 3 allow trailers beside a length. An HTTP/1 upstream takes them only behind chunks.
        let has_trailers =
            self.head.version >= Version::HTTP_2 && self.head.headers.contains_key(TRAILER);
        let length = length.filter(|_| !has_trailers);
        *self.upload.get_mut() = Upload::new(Box::new(source), length, filter_trailers);
    }

    pub(super) fn config(&self) -> &Config {
        &self.local.snapshot.config
    }

    /// What keys, conditions and templates read.
    #[inline]
    pub(super) fn values(&self) -> value::Request<'_> {
        let (head, client) = (&self.head, &self.client);
        value::Request {
            method: &head.method,
            uri: &head.uri,
            host: head.host().unwrap_or_default(),
            headers: &head.headers,
            client: head.client,
            is_trusted: head.is_trusted,
            over_tls: client.is_tls(),
            local_port: client.local_port,
            request_id: match self.config().uses.request_id {
                true => head.request_id(),
                false => &[],
            },
            certificate: client.certificate.as_ref().map(|known| &known.der[..]),
            body: self.peek.get().map(Box::as_ref),
        }
    }

    /// Whether the upstream is to be told the request's id.
    pub(super) fn has_id(&self) -> bool {
        self.log.get().is_some() || self.config().uses.request_id
    }

    /// Adds to the access log's line, if there is to be one.
    pub(super) fn note(&self, edit: impl FnOnce(&mut Outcome)) {
        if let Some(record) = self.log.get() {
            record.note(edit);
        }
    }

    /// Gives that line the values of `log.fields`, as far as the body has been read.
    pub(super) fn note_fields(&self) {
        let Some(record) = self.log.get() else { return };
        let (values, snapshot) = (self.values(), &self.local.snapshot);
        let mask = |target: &str| snapshot.masked(None, target).into_owned();
        let fields = self.local.log_fields.iter();
        let fields = fields.filter_map(|field| field.read(&values, mask).ok().flatten());
        record.note(|outcome| outcome.fields = fields.collect());
    }

    /// Turns the request away before it has a route.
    #[cold]
    pub(super) fn refuse(&self, error: &'static Error) -> Box<Response> {
        (self.client.worker).refused(error.refusal, self.head.client, error.message());
        Response::error(error)
    }
}
