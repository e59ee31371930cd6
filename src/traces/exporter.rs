//! Sends spans in batches to a receiver of OTLP over HTTP, from a thread of its own.

use std::error::Error;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::Uri;
use hyper_rustls::HttpsConnectorBuilder;
use opentelemetry::trace::{SpanContext, SpanId, SpanKind, Status, TraceFlags, TraceState};
use opentelemetry::{InstrumentationScope, KeyValue};
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{SpanData, SpanExporter as _};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use tracing::{info, warn};

use super::queue::{DROPPED, EXPORTED, Message, Queue};
use super::span::{Attribute, Kind, Span};
use crate::config::{Tracing, https_client};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The most that any `OTEL_BSP_*` number or timeout is taken for.
const MAX_SETTING: usize = 1 << 20;

type Env = fn(&str) -> Option<String>;

struct Exporter {
    otlp: SpanExporter,
    batch_size: usize,
    /// How long a span waits for others.
    delay: Duration,
    is_failing: bool,
}

pub fn start(config: &Tracing, env: Env) -> Result<Queue, Box<dyn Error>> {
    let number = |name, default| {
        let given = env(name).and_then(|text| text.parse().ok());
        given.map_or(default, |number: usize| number.clamp(1, MAX_SETTING))
    };
    let millis = |name, default| Duration::from_millis(number(name, default) as u64);
    let timeout = millis(
        "OTEL_EXPORTER_OTLP_TRACES_TIMEOUT",
        number("OTEL_EXPORTER_OTLP_TIMEOUT", 10_000),
    );
    let connector = HttpsConnectorBuilder::new()
        .with_tls_config(https_client(None)?)
        .https_or_http()
        .enable_http1()
        .build();
    let mut builder = (SpanExporter::builder().with_http())
        .with_http_client(HyperClient::new(connector, timeout, None))
        .with_protocol(Protocol::HttpBinary);
    if let Some(url) = &config.otlp {
        builder = builder.with_endpoint(endpoint(url));
    }
    let mut exporter = Exporter {
        otlp: builder.build()?,
        batch_size: number("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", 512),
        delay: millis("OTEL_BSP_SCHEDULE_DELAY", 5000),
        is_failing: false,
    };
    exporter.otlp.set_resource(&resource(config, env));
    let (sender, messages) = mpsc::channel(number("OTEL_BSP_MAX_QUEUE_SIZE", 2048));
    std::thread::Builder::new()
        .name("traces".into())
        .spawn(move || {
            match tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
            {
                Ok(runtime) => runtime.block_on(exporter.run(messages)),
                Err(error) => warn!(%error, "cannot export traces"),
            }
        })?;
    Ok(Queue(sender))
}

impl Exporter {
    async fn run(mut self, mut messages: mpsc::Receiver<Message>) {
        while let Some(mut message) = messages.recv().await {
            let (mut batch, deadline) = (Vec::new(), Instant::now() + self.delay);
            let flushed = loop {
                match message {
                    Message::Span(span) => batch.push(span_data(span)),
                    Message::Flush(done) => break Some(done),
                }
                if batch.len() == self.batch_size {
                    break None;
                }
                match timeout_at(deadline, messages.recv()).await {
                    Ok(Some(next)) => message = next,
                    _ => break None,
                }
            };
            self.export(batch).await;
            drop(flushed);
        }
    }

    async fn export(&mut self, batch: Vec<SpanData>) {
        let count = batch.len() as u64;
        if count == 0 {
            return;
        }
        let result = self.otlp.export(batch).await;
        match (&result, self.is_failing) {
            (Err(error), false) => warn!(%error, "cannot export traces; dropping spans"),
            (Ok(()), true) => info!("exporting traces again"),
            _ => {}
        }
        self.is_failing = result.is_err();
        if self.is_failing { &DROPPED } else { &EXPORTED }.fetch_add(count, Relaxed);
    }
}

/// Either the receiver's base URL, or the whole one.
fn endpoint(url: &Uri) -> String {
    let url = url.to_string();
    match url.contains("/v1/traces") {
        true => url,
        false => format!("{}/v1/traces", url.trim_end_matches('/')),
    }
}

fn resource(config: &Tracing, env: Env) -> Resource {
    let is_named = env("OTEL_SERVICE_NAME").is_some()
        || env("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|list| list.contains("service.name"));
    let resource = Resource::builder().with_attribute(KeyValue::new("service.version", VERSION));
    match (config.service.clone()).or((!is_named).then(|| "ringway".into())) {
        Some(name) => resource.with_service_name(name).build(),
        None => resource.build(),
    }
}

fn span_data(span: Span) -> SpanData {
    let attribute = |(name, value)| match value {
        Attribute::Text(text) => KeyValue::new(name, text),
        Attribute::Number(number) => KeyValue::new(name, number),
    };
    let (trace, id) = (span.context.trace.into(), span.context.span.into());
    SpanData {
        span_context: SpanContext::new(trace, id, TraceFlags::SAMPLED, false, TraceState::NONE),
        parent_span_id: span.parent.map_or(SpanId::INVALID, SpanId::from),
        parent_span_is_remote: matches!(span.kind, Kind::Server) && span.parent.is_some(),
        span_kind: match span.kind {
            Kind::Server => SpanKind::Server,
            Kind::Client => SpanKind::Client,
        },
        name: span.name.into(),
        start_time: span.start,
        end_time: span.end,
        attributes: span.attributes.into_iter().map(attribute).collect(),
        dropped_attributes_count: 0,
        events: Default::default(),
        links: Default::default(),
        status: if span.is_error {
            Status::error("")
        } else {
            Status::Unset
        },
        instrumentation_scope: InstrumentationScope::builder("ringway")
            .with_version(VERSION)
            .build(),
    }
}
