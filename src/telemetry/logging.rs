//! The error log: `tracing` events as lines on stderr.

use std::io::{self, IsTerminal};

use tracing::Subscriber;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use super::log_format::EventFormat;
use super::sink::Sink;
use crate::config;

/// How much may wait for a slow stderr before lines are dropped.
const BACKLOG: usize = 1 << 20;

type LogLayer = Box<dyn Layer<Registry> + Send + Sync>;

/// The process's log. Whoever logs only formats and queues, so a stuck stderr stalls no one.
#[derive(Clone)]
pub struct Logging {
    layer: reload::Handle<LogLayer, Registry>,
    colour: bool,
    sink: Sink,
}

impl Logging {
    /// Becomes the destination of all events. Only a process's first call has that effect.
    pub fn init(log: &config::Log) -> Self {
        let plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
        let sink = Sink::start("log", BACKLOG, Box::new(io::stderr()), |_| {});
        let (logging, subscriber) = Self::new(log, io::stderr().is_terminal() && !plain, sink);
        let _ = tracing::subscriber::set_global_default(subscriber);
        logging
    }

    /// Takes a reloaded level and format.
    pub fn apply(&self, log: &config::Log) {
        // It fails only if this is not the process's first log, and so has no events.
        let _ = self.layer.reload(layer(log, self.colour, &self.sink));
    }

    /// Lines lost because stderr was too slow, or closed.
    pub fn dropped(&self) -> u64 {
        self.sink.dropped()
    }

    /// Waits, briefly, for the lines logged so far.
    pub fn close(&self) {
        self.sink.flush();
    }

    fn new(log: &config::Log, colour: bool, sink: Sink) -> (Self, impl Subscriber + use<>) {
        let (reloadable, layer) = reload::Layer::new(layer(log, colour, &sink));
        let logging = Self {
            layer,
            colour,
            sink,
        };
        (logging, Registry::default().with(reloadable))
    }
}

fn layer(log: &config::Log, colour: bool, sink: &Sink) -> LogLayer {
    // Libraries stay silent: their debug output holds header values, and so keys.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), log.level);
    let (format, sink) = (log.format, sink.clone());
    let lines = fmt::layer()
        .event_format(EventFormat { format, colour })
        .with_writer(move || sink.clone());
    ours.and_then(lines).boxed()
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use tracing::Level;

    use super::*;
    use crate::config::LogFormat;

    fn settings(level: Level, format: LogFormat) -> config::Log {
        let text = "listeners.address = '127.0.0.1:0'\npools.a.upstreams = ['127.0.0.1:1']";
        let config = config::parse(text, "ringway.toml".as_ref(), &|_| None).unwrap();
        let mut log = config.log;
        (log.level, log.format) = (level, format);
        log
    }

    /// The lines that `emit` logs, from the first one's level on.
    fn logged(format: LogFormat, emit: impl FnOnce(&Logging)) -> String {
        let (mut reader, writer) = io::pipe().unwrap();
        let sink = Sink::start("test", BACKLOG, Box::new(writer), |_| {});
        let (logging, subscriber) = Logging::new(&settings(Level::INFO, format), false, sink);
        tracing::subscriber::with_default(subscriber, move || emit(&logging));
        let mut text = String::new();
        reader.read_to_string(&mut text).unwrap();
        text.split_once('Z').unwrap().1.to_owned()
    }

    #[test]
    fn a_reload_changes_the_level_and_the_format() {
        let text = logged(LogFormat::Text, |logging| {
            for level in [Level::WARN, Level::DEBUG, Level::INFO] {
                logging.apply(&settings(level, LogFormat::Json));
                tracing::debug!(%level);
            }
        });
        assert_eq!(text.lines().count(), 1, "{text}");
        assert!(text.starts_with(r#"","level":"DEBUG""#), "{text}");
    }

    fn sample(_: &Logging) {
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
