//! A thread that writes log lines, so that no one else waits for a disk or a pipe.

use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

pub type Output = Box<dyn Write + Send>;

/// A queue of whole lines, bounded in bytes. What does not fit is dropped and counted.
#[derive(Clone)]
pub struct Sink {
    queue: mpsc::Sender<Message>,
    shared: Arc<Shared>,
}

impl Sink {
    /// Starts the thread, which calls `on_error` when writes begin to fail.
    pub fn start(name: &str, capacity: usize, output: Output, on_error: fn(&io::Error)) -> Self {
        let (queue, messages) = mpsc::channel();
        let shared = Arc::new(Shared {
            free_bytes: AtomicUsize::new(capacity),
            dropped: AtomicU64::new(0),
            next_output: Mutex::new(None),
        });
        let writer = Writer {
            shared: Arc::clone(&shared),
            output,
            on_error,
            failing: false,
            partial_line: false,
        };
        let thread = std::thread::Builder::new().name(name.to_owned());
        // Without the thread every send fails, which counts as dropping.
        if let Err(error) = thread.spawn(move || writer.run(&messages)) {
            on_error(&error);
        }
        Self { queue, shared }
    }

    /// Queues `lines`, each ending in a newline. Never waits.
    pub fn send(&self, lines: &[u8]) {
        let reserve = |free_bytes: usize| free_bytes.checked_sub(lines.len());
        let fits = self
            .shared
            .free_bytes
            .try_update(Relaxed, Relaxed, reserve)
            .is_ok();
        if !fits || self.queue.send(Message::Lines(lines.into())).is_err() {
            self.shared.count_dropped(lines);
        }
    }

    /// Writes to `output` from the next batch on, and closes the former output.
    pub fn redirect(&self, output: Output) {
        // A slot and not a message, so that files cannot pile up behind a blocked write.
        if self.shared.swap_next_output(Some(output)).is_none() {
            let _ = self.queue.send(Message::Lines(Box::default()));
        }
    }

    /// Waits until everything queued is written, but gives up on a blocked output.
    pub fn flush(&self) {
        let (done, written) = mpsc::channel();
        if self.queue.send(Message::Flush(done)).is_ok() {
            let _ = written.recv_timeout(FLUSH_DEADLINE);
        }
    }

    /// Lines lost to a full queue or a failed write.
    pub fn dropped(&self) -> u64 {
        self.shared.dropped.load(Relaxed)
    }
}

/// Each write must be whole lines. None fails or waits.
impl Write for Sink {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        self.send(lines);
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

const FLUSH_DEADLINE: Duration = Duration::from_secs(2);

enum Message {
    Lines(Box<[u8]>),
    Flush(mpsc::Sender<()>),
}

struct Shared {
    free_bytes: AtomicUsize,
    dropped: AtomicU64,
    next_output: Mutex<Option<Output>>,
}

impl Shared {
    fn count_dropped(&self, lines: &[u8]) {
        let count = memchr::memchr_iter(b'\n', lines).count();
        self.dropped.fetch_add(count as u64, Relaxed);
    }

    fn swap_next_output(&self, output: Option<Output>) -> Option<Output> {
        let mut slot = self
            .next_output
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        std::mem::replace(&mut slot, output)
    }
}

struct Writer {
    shared: Arc<Shared>,
    output: Output,
    on_error: fn(&io::Error),
    failing: bool,
    /// A failed write left half a line, which the next line must not continue.
    partial_line: bool,
}

impl Writer {
    fn run(mut self, messages: &mpsc::Receiver<Message>) {
        for message in messages {
            if let Some(output) = self.shared.swap_next_output(None) {
                self.output = output;
                self.failing = false;
            }
            match message {
                Message::Lines(lines) => {
                    self.write(&lines);
                    self.shared.free_bytes.fetch_add(lines.len(), Relaxed);
                }
                Message::Flush(done) => drop(done),
            }
        }
    }

    fn write(&mut self, lines: &[u8]) {
        if self.partial_line {
            self.partial_line = write_all(&mut self.output, &mut &b"\n"[..]).is_err();
        }
        let mut rest = lines;
        let result = write_all(&mut self.output, &mut rest);
        if let Err(error) = &result {
            let written = &lines[..lines.len() - rest.len()];
            self.partial_line |= written.last().is_some_and(|&last| last != b'\n');
            self.shared.count_dropped(rest);
            if !self.failing {
                (self.on_error)(error);
            }
        }
        self.failing = result.is_err();
    }
}

/// Unlike [`Write::write_all`], it outwaits a non-blocking pipe and leaves what failed in `rest`.
fn write_all(output: &mut Output, rest: &mut &[u8]) -> io::Result<()> {
    while !rest.is_empty() {
        match output.write(rest) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => *rest = &rest[written..],
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                std::thread::sleep(Duration::from_millis(2));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Accepts as many bytes for each write as the test allows; 0 is a failure.
    struct Metered {
        allowance: mpsc::Receiver<usize>,
        written: mpsc::Sender<Vec<u8>>,
    }

    impl Write for Metered {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let count = self.allowance.recv().unwrap_or(usize::MAX).min(bytes.len());
            self.written.send(bytes[..count].to_vec()).unwrap();
            Ok(count)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    fn metered(capacity: usize) -> (Sink, mpsc::Sender<usize>, mpsc::Receiver<Vec<u8>>) {
        let ((allow, allowance), (written, seen)) = (mpsc::channel(), mpsc::channel());
        let output = Box::new(Metered { allowance, written });
        (Sink::start("test", capacity, output, |_| {}), allow, seen)
    }

    #[test]
    fn a_blocked_output_costs_the_lines_that_do_not_fit() {
        let (sink, allow, seen) = metered(6);
        for lines in ["a\nb\n", "c\nd\n", "e\n"] {
            sink.send(lines.as_bytes());
        }
        assert_eq!(sink.dropped(), 2);
        drop((allow, sink));
        assert_eq!(seen.iter().flatten().collect::<Vec<_>>(), b"a\nb\ne\n");
    }

    #[test]
    fn a_line_torn_by_a_failed_write_does_not_swallow_the_next() {
        let (sink, allow, seen) = metered(100);
        sink.send(b"one\ntwo\nthree\n");
        sink.send(b"four\n");
        allow.send(6).unwrap();
        allow.send(0).unwrap();
        let shared = Arc::clone(&sink.shared);
        drop((allow, sink));
        assert_eq!(
            seen.iter().flatten().collect::<Vec<_>>(),
            b"one\ntw\nfour\n"
        );
        assert_eq!(shared.dropped.load(Relaxed), 2);
    }
}
