//! The operational log: `tracing` events as lines on stderr.

use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::time::SystemTime;

use arc_swap::ArcSwap;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, span};

use super::clock::Clock;
use super::escape;
use super::sink::Sink;
use crate::config::{self, LogFormat};

/// How much may wait for a slow stderr before lines are dropped.
const BACKLOG: usize = 1 << 20;

/// The process's log. Whoever logs only formats and queues, so a stuck stderr stalls no one.
#[derive(Clone)]
pub struct Logging {
    settings: Arc<ArcSwap<(Level, LogFormat)>>,
    colour: bool,
    sink: Sink,
}

impl Logging {
    /// Becomes the destination of all events. Only a process's first call has that effect.
    pub fn init(log: &config::Log) -> Self {
        let plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
        let logging = Self {
            settings: Arc::new(ArcSwap::from_pointee((log.level, log.format))),
            colour: io::stderr().is_terminal() && !plain,
            sink: Sink::start("log", BACKLOG, Box::new(io::stderr()), |_| {}),
        };
        let _ = tracing::subscriber::set_global_default(logging.clone());
        logging
    }

    pub fn apply(&self, log: &config::Log) {
        self.settings.store(Arc::new((log.level, log.format)));
        tracing::callsite::rebuild_interest_cache();
    }

    /// Lines lost because stderr was too slow, or closed.
    pub fn dropped(&self) -> u64 {
        self.sink.dropped()
    }

    /// Waits, briefly, for the lines logged so far.
    pub fn close(&self) {
        self.sink.flush();
    }
}

impl Subscriber for Logging {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // Libraries stay silent: their debug output holds header values, and so keys.
        metadata.is_event()
            && metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
            && *metadata.level() <= self.settings.load().0
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.settings.load().0.into())
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = Line::new(self.settings.load().1);
        event.record(&mut line);
        self.sink
            .send(&line.finish(SystemTime::now(), *event.metadata().level(), self.colour));
    }

    // No span is ever enabled.
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

struct Line {
    format: LogFormat,
    message: String,
    fields: Vec<u8>,
}

// Writing to a `Vec` cannot fail.
impl Line {
    fn new(format: LogFormat) -> Self {
        Self {
            format,
            message: String::new(),
            fields: Vec::new(),
        }
    }

    fn label(&mut self, field: &Field) -> &mut Vec<u8> {
        let _ = match self.format {
            LogFormat::Text => write!(self.fields, " {field}="),
            LogFormat::Json => write!(self.fields, ",\"{field}\":"),
        };
        &mut self.fields
    }

    fn literal(&mut self, field: &Field, value: impl fmt::Display) {
        let _ = write!(self.label(field), "{value}");
    }

    fn finish(self, now: SystemTime, level: Level, colour: bool) -> Vec<u8> {
        let mut out = Vec::new();
        match self.format {
            LogFormat::Text => {
                Clock::default().stamp(&mut out, now);
                let _ = match colour {
                    true => write!(out, " \x1b[{}m{level:>5}\x1b[0m ", ansi_colour(level)),
                    false => write!(out, " {level:>5} "),
                };
                escape::message(&mut out, &self.message);
                out.extend(self.fields);
            }
            LogFormat::Json => {
                out.extend(br#"{"time":""#);
                Clock::default().stamp(&mut out, now);
                let _ = write!(out, r#"","level":"{level}","message":"#);
                escape::value(&mut out, self.format, self.message.as_bytes());
                out.extend(self.fields);
                out.push(b'}');
            }
        }
        out.push(b'\n');
        out
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        if field.name() == "message" {
            value.clone_into(&mut self.message);
        } else {
            let format = self.format;
            escape::value(self.label(field), format, value.as_bytes());
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.literal(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.literal(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.literal(field, serde_json::Value::from(value));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.literal(field, value);
    }
}

fn ansi_colour(level: Level) -> u8 {
    match level {
        Level::ERROR => 31,
        Level::WARN => 33,
        Level::INFO => 32,
        _ => 34,
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    /// The lines that `emit` logs, from the level on.
    fn logged(format: LogFormat, emit: impl FnOnce()) -> String {
        let (mut reader, writer) = io::pipe().unwrap();
        let logging = Logging {
            settings: Arc::new(ArcSwap::from_pointee((Level::INFO, format))),
            colour: false,
            sink: Sink::start("test", BACKLOG, Box::new(writer), |_| {}),
        };
        tracing::subscriber::with_default(logging, emit);
        let mut text = String::new();
        reader.read_to_string(&mut text).unwrap();
        text.split_once('Z').unwrap().1.to_owned()
    }

    fn sample() {
        tracing::debug!("too fine");
        tracing::error!(target: "h2::codec", "a library's");
        tracing::info!(address = %"127.0.0.1:80", name = "a b\n", count = 2, "now\x1b \"up\"");
    }

    #[test]
    fn an_event_is_one_line_in_either_format() {
        assert_eq!(
            logged(LogFormat::Text, sample),
            "  INFO now\\u001b \"up\" address=127.0.0.1:80 name=\"a b\\n\" count=2\n"
        );
        assert_eq!(
            logged(LogFormat::Json, sample).trim_end(),
            r#"","level":"INFO","message":"now\u001b \"up\"","address":"127.0.0.1:80","name":"a b\n","count":2}"#
        );
    }
}
