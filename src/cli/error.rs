//! How a command fails, and the exit status that follows.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use crate::config::Errors;
use crate::printable;

#[derive(Debug)]
pub enum Error {
    /// The command could not do its job: status 1.
    Failed(String),
    /// The admin listener did not answer, and may yet: status 1.
    Unreachable(String),
    /// The command line makes no sense: status 2.
    Usage(String),
    /// The config is invalid: status 1.
    Config(Errors),
    /// Whoever read our output has gone, as `head` does: status 0, and no message.
    OutputClosed,
}

impl Error {
    pub fn failed(message: impl Display) -> Self {
        Self::Failed(message.to_string())
    }

    pub fn usage(message: impl Display) -> Self {
        Self::Usage(message.to_string())
    }

    /// Tells the user on stderr, and gives the exit status.
    pub fn report(self) -> ExitCode {
        let (report, status) = match self {
            Self::Failed(message) | Self::Unreachable(message) => (format!("error: {message}"), 1),
            Self::Usage(message) => (format!("error: {message}"), 2),
            Self::Config(errors) => (errors.to_string(), 1),
            Self::OutputClosed => return ExitCode::SUCCESS,
        };
        // With stderr closed there is nobody left to tell, and the status still says it.
        let _ = writeln!(io::stderr(), "{}", printable::escape_lines(&report));
        ExitCode::from(status)
    }
}

impl From<Errors> for Error {
    fn from(errors: Errors) -> Self {
        Self::Config(errors)
    }
}
