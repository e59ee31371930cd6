//! The access log: each worker fills its own buffer, and one thread writes them out.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use tokio::sync::Notify;

use super::entry::{Entry, Formatter};
use super::sink::{Output, Sink};
use crate::config::{self, AccessFormat};

/// A buffer this full is handed over at once.
const BATCH: usize = 64 << 10;
/// How long a line waits for company.
const LINGER: Duration = Duration::from_millis(50);
/// How much may wait for a slow output before lines are dropped.
const BACKLOG: usize = 8 << 20;

/// The process's access log. It is off until [`AccessLog::apply`] says otherwise.
#[derive(Clone)]
pub struct AccessLog {
    sink: Sink,
    enabled: Arc<AtomicBool>,
}

/// An open destination that is not yet in use.
pub struct Prepared(Option<File>);

impl AccessLog {
    pub fn start() -> Self {
        let sink = Sink::start("access-log", BACKLOG, Box::new(io::sink()), |error| {
            tracing::warn!(%error, "cannot write the access log; dropping lines");
        });
        Self {
            sink,
            enabled: Arc::default(),
        }
    }

    /// Opens the destination afresh, so that a rotated file is replaced.
    pub fn prepare(&self, log: &config::Log) -> io::Result<Prepared> {
        let file = match &log.access {
            config::AccessLog::Off => None,
            // A descriptor of our own bypasses `Stdout`'s lock and line buffer.
            config::AccessLog::Stdout => Some(io::stdout().as_fd().try_clone_to_owned()?.into()),
            config::AccessLog::File(path) => Some(append_to(path)?),
        };
        Ok(Prepared(file))
    }

    pub fn apply(&self, Prepared(file): Prepared) {
        let enabled = file.is_some();
        self.sink
            .redirect(file.map_or(Box::new(io::sink()), |file| Box::new(file) as Output));
        self.enabled.store(enabled, Relaxed);
    }

    pub fn writer(&self) -> AccessWriter {
        AccessWriter {
            log: self.clone(),
            state: RefCell::default(),
            started: Notify::new(),
        }
    }

    /// Lines lost because the destination was too slow, or failed.
    pub fn dropped(&self) -> u64 {
        self.sink.dropped()
    }

    /// Waits, briefly, for the lines that workers have handed over.
    pub fn close(&self) {
        self.sink.flush();
    }
}

/// One worker's end of the log.
pub struct AccessWriter {
    log: AccessLog,
    state: RefCell<(Vec<u8>, Formatter)>,
    /// Tells [`AccessWriter::run`] that the buffer is no longer empty.
    started: Notify,
}

impl AccessWriter {
    /// Adds a line, unless the log is off.
    pub fn write(&self, format: AccessFormat, entry: &Entry<'_>) {
        if !self.log.enabled.load(Relaxed) {
            return;
        }
        let (buffer, formatter) = &mut *self.state.borrow_mut();
        if buffer.is_empty() {
            self.started.notify_one();
        }
        formatter.line(buffer, format, SystemTime::now(), entry);
        if buffer.len() >= BATCH {
            self.hand_over(buffer);
        }
    }

    /// Flushes soon after each first line, and sleeps while there is none. Never returns.
    pub async fn run(&self) {
        loop {
            self.started.notified().await;
            tokio::time::sleep(LINGER).await;
            self.flush();
        }
    }

    pub fn flush(&self) {
        self.hand_over(&mut self.state.borrow_mut().0);
    }

    fn hand_over(&self, buffer: &mut Vec<u8>) {
        if !buffer.is_empty() {
            self.log.sink.send(buffer);
            buffer.clear();
            buffer.shrink_to(2 * BATCH);
        }
    }
}

impl Drop for AccessWriter {
    fn drop(&mut self) {
        self.flush();
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    File::options()
        .append(true)
        .create(true)
        .mode(0o640)
        // Otherwise opening a named pipe waits for a reader, and the reload with it.
        .custom_flags(libc::O_NONBLOCK)
        .open(path)
        .map_err(|error| {
            let message = format!("cannot open the access log {}: {error}", path.display());
            io::Error::new(error.kind(), message)
        })
}
