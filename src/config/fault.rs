//! What is wrong with a configuration, and where.

use std::fmt;

use serde::Serialize;

/// Every fault found in one configuration, in file order. Never empty.
///
/// `Display` gives the report for people, and `Serialize` the list for programs.
#[derive(Clone, Debug, Serialize)]
#[serde(transparent)]
pub struct Faults(Vec<Fault>);

/// One fault. No part of it holds a secret.
#[derive(Clone, Debug, Serialize)]
pub struct Fault {
    pub file: String,
    /// From 1. `None` for a fault of the whole file.
    pub line: Option<usize>,
    /// From 1, in characters.
    pub column: Option<usize>,
    pub message: String,
}

impl Faults {
    pub fn list(&self) -> &[Fault] {
        &self.0
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|fault| writeln!(f, "{fault}"))
    }
}

impl std::error::Error for Faults {}

/// One line, for logs: `file:line:column: message`.
impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file)?;
        if let (Some(line), Some(column)) = (self.line, self.column) {
            write!(f, ":{line}:{column}")?;
        }
        write!(f, ": {}", self.message)
    }
}
