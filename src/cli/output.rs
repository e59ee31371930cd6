//! Standard output for commands. Unlike `println!`, it does not panic on a closed pipe.

use std::fmt;
use std::io::{self, BufWriter, Stdout, Write};

use serde::Serialize;

use super::Error;

/// Buffered standard output: `writeln!(out, …)?`, then [`Output::flush`].
pub struct Output(BufWriter<Stdout>);

impl Output {
    pub fn new() -> Self {
        Self(BufWriter::new(io::stdout()))
    }

    /// What `write!` and `writeln!` call.
    pub fn write_fmt(&mut self, text: fmt::Arguments<'_>) -> Result<(), Error> {
        self.0.write_fmt(text).map_err(failure)
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.0.write_all(bytes).map_err(failure)
    }

    /// Writes `value` as one line of JSON.
    pub fn json(&mut self, value: &impl Serialize) -> Result<(), Error> {
        serde_json::to_writer(&mut self.0, value).map_err(|error| failure(error.into()))?;
        self.bytes(b"\n")
    }

    /// Dropping flushes too, but cannot report a full disk.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.0.flush().map_err(failure)
    }
}

fn failure(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Error::OutputClosed,
        _ => Error::failed(format!("cannot write the output: {error}")),
    }
}
