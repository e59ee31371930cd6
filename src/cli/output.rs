//! What commands print. Unlike `println!`, it does not panic on a closed pipe.

use std::fmt;
use std::io::{self, BufWriter, Stdout, Write};

use serde::Serialize;

use super::Error;
use crate::printable;

/// Buffered standard output: `writeln!(out, …)?`, then [`Output::flush`].
pub struct Output(BufWriter<Stdout>);

impl Output {
    pub fn new() -> Self {
        Self(BufWriter::new(io::stdout()))
    }

    /// What `write!` and `writeln!` call. Nothing written through it can drive the terminal.
    pub fn write_fmt(&mut self, text: fmt::Arguments<'_>) -> Result<(), Error> {
        self.bytes(printable::escape_lines(&text.to_string()).as_bytes())
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.0.write_all(bytes).map_err(failure)
    }

    /// Writes `value` as one line of JSON.
    pub fn json(&mut self, value: &impl Serialize) -> Result<(), Error> {
        self.json_part(value)?;
        self.bytes(b"\n")
    }

    /// Writes `value` as JSON, and leaves the line open.
    pub fn json_part(&mut self, value: &impl Serialize) -> Result<(), Error> {
        printable::write_json(&mut self.0, value).map_err(failure)
    }

    /// Dropping flushes too, but cannot report a full disk.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.0.flush().map_err(failure)
    }
}

/// Tells the user, on stderr, of something that does not stop the command.
pub fn warn(message: &str) {
    // With stderr closed there is nobody to warn.
    let _ = writeln!(
        io::stderr(),
        "warning: {}",
        printable::escape_lines(message)
    );
}

fn failure(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Error::OutputClosed,
        _ => Error::failed(format!("cannot write the output: {error}")),
    }
}
