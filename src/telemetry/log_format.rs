//! An event as a line of the error log, in text or JSON.

use std::fmt;
use std::io::Write;
use std::time::SystemTime;

use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use super::clock::Clock;
use super::escape;
use crate::config::LogFormat;

pub struct EventFormat {
    pub format: LogFormat,
    pub colour: bool,
}

impl<S, N> FormatEvent<S, N> for EventFormat
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut line = Line::new(self.format);
        event.record(&mut line);
        let line = line.finish(SystemTime::now(), *event.metadata().level(), self.colour);
        writer.write_str(&String::from_utf8_lossy(&line))
    }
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
