//! The process's tracer, and how a reload replaces it.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;

use super::context::Context;
use super::queue::Queue;
use super::sampler::Sampler;
use super::span::Span;
use crate::config::Tracing;

/// How long the last spans may delay the exit.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

static CURRENT: ArcSwapOption<Tracer> = ArcSwapOption::const_empty();

/// Its exporter ends once no request holds it any more.
pub struct Tracer {
    config: Tracing,
    sampler: Sampler,
    queue: Queue,
}

/// A tracer that is running, but not yet in use.
pub struct Prepared(Option<Arc<Tracer>>);

impl Tracer {
    /// The context of a request's span.
    pub fn decide(&self, parent: Option<Context>) -> Context {
        self.sampler.decide(parent)
    }

    pub fn end(&self, span: Span) {
        self.queue.end(span);
    }
}

pub fn current() -> Option<Arc<Tracer>> {
    CURRENT.load_full()
}

/// Does all that can fail. It contacts nothing.
pub fn prepare(config: Option<&Tracing>) -> Result<Prepared, String> {
    let is = |name, value: &str| env(name).is_some_and(|set| set.eq_ignore_ascii_case(value));
    let is_disabled = is("OTEL_SDK_DISABLED", "true") || is("OTEL_TRACES_EXPORTER", "none");
    let Some(config) = config.filter(|_| !is_disabled) else {
        return Ok(Prepared(None));
    };
    if let Some(same) = current().filter(|tracer| tracer.config == *config) {
        return Ok(Prepared(Some(same)));
    }
    Ok(Prepared(Some(Arc::new(Tracer {
        config: config.clone(),
        sampler: Sampler::new(config.sample, env)?,
        queue: start(config).map_err(|error| format!("cannot export traces: {error}"))?,
    }))))
}

pub fn apply(Prepared(tracer): Prepared) {
    CURRENT.store(tracer);
}

/// Waits, briefly, for the spans that have ended.
pub async fn close() {
    if let Some(tracer) = current() {
        tracer.queue.flush(CLOSE_TIMEOUT).await;
    }
}

/// OpenTelemetry takes an empty variable for an unset one.
fn env(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

#[cfg(feature = "otlp")]
fn start(config: &Tracing) -> Result<Queue, Box<dyn std::error::Error>> {
    super::exporter::start(config, env)
}

#[cfg(not(feature = "otlp"))]
fn start(_: &Tracing) -> Result<Queue, &'static str> {
    Err("this build lacks the feature `otlp`")
}
