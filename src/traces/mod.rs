//! OpenTelemetry traces. Requests make plain [`Span`]s and queue them; one thread exports them.
//!
//! Like the error log, the tracer belongs to the process. The control thread replaces it.

mod context;
#[cfg(feature = "otlp")]
mod exporter;
mod queue;
mod sampler;
mod span;
mod tracer;

pub use context::{Context, TRACEPARENT, TRACESTATE};
pub use queue::outcomes;
pub use span::{Kind, Span};
pub use tracer::{Tracer, apply, close, current, prepare};
