//! Files of keys, however they were saved: one to a line, or a column of CSV or TSV. They are read
//! in constant memory.

mod column;
mod layout;
mod lines;
mod rows;

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::Error;
use super::output::warn;
use column::ColumnReader;
use layout::Column;
use lines::{Line, LineError, LineReader};

/// How many lines are looked at to tell what kind of file it is.
const SAMPLE_LINES: usize = 100;

/// The `--column` flag, for a command that has `--keys`.
#[derive(clap::Args)]
pub struct ColumnArg {
    /// Read --keys as CSV or TSV, and take the keys from this column; numbers start at 1
    #[arg(long, value_name = "NAME|N", requires = "keys")]
    column: Option<Column>,
}

pub struct KeyFile {
    name: String,
    lines: LineReader,
    format: Format,
    any_key: bool,
}

pub struct Entry {
    pub line: u64,
    pub key: String,
}

enum Format {
    /// Each line is a key.
    Plain(TableDetector),
    Table(Box<ColumnReader>),
}

impl KeyFile {
    /// `-` is standard input.
    pub fn open(path: &Path, column: &ColumnArg) -> Result<Self, Error> {
        let (name, opened) = match path.to_str() {
            Some("-") => (
                "standard input".to_owned(),
                Ok(Box::new(io::stdin()) as Box<dyn Read>),
            ),
            _ => (
                path.display().to_string(),
                File::open(path).map(|file| Box::new(file) as _),
            ),
        };
        (opened.and_then(|bytes| Self::new(name.clone(), bytes, column.column.clone())))
            .map_err(|error| unreadable(&name, &error))
    }

    /// The keys that have arrived since the last call, which may be none; `None` after the last.
    /// Blank lines and the space around a key are dropped.
    pub fn batch(&mut self) -> Result<Option<Vec<Entry>>, Error> {
        if self.lines.has_ended() {
            return Ok(None);
        }
        let mut warnings = Vec::new();
        let entries = self.read(&mut warnings);
        for warning in warnings {
            warn(&format!("{}: {warning}", self.name));
        }
        let entries = entries.map_err(|error| match error {
            LineError::Io(error) => unreadable(&self.name, &error),
            LineError::At(line, cause) => self.error_at(line, cause),
        })?;
        self.any_key |= !entries.is_empty();
        if self.lines.has_ended() && !self.any_key {
            // A failed export must not pass for a change that moves nothing.
            warn(&format!("{} holds no keys", self.name));
        }
        Ok(Some(entries))
    }

    /// An error that names a line of this file.
    pub fn error_at(&self, line: u64, cause: impl Display) -> Error {
        Error::failed(format!("{}, line {line}: {cause}", self.name))
    }

    fn new(name: String, bytes: Box<dyn Read>, column: Option<Column>) -> io::Result<Self> {
        Ok(Self {
            lines: LineReader::new(bytes)?,
            format: match column {
                Some(column) => Format::Table(Box::new(ColumnReader::new(column))),
                None => Format::Plain(TableDetector::new(&name)),
            },
            name,
            any_key: false,
        })
    }

    fn read(&mut self, warnings: &mut Vec<String>) -> Result<Vec<Entry>, LineError> {
        let mut lines = self.lines.batch()?;
        match &mut self.format {
            Format::Table(reader) => reader.read(lines, self.lines.has_ended(), warnings),
            Format::Plain(detector) => {
                lines.retain(|line| !line.is_blank());
                warnings.extend(detector.warning(&lines));
                let entry = |line: &Line| Entry::new(line.number, &line.bytes);
                lines.iter().map(entry).collect()
            }
        }
    }
}

impl Entry {
    fn new(line: u64, key: &[u8]) -> Result<Self, LineError> {
        // Guessing a code page would hash other bytes than the client sends, in silence.
        let key = str::from_utf8(key.trim_ascii()).map_err(|_| LineError::encoding(line))?;
        let key = key.to_owned();
        Ok(Self { line, key })
    }
}

/// Notices a table that is being read as one key to a line.
struct TableDetector {
    named_as_table: bool,
    /// Which delimiters the previous line held.
    previous: [bool; rows::DELIMITERS.len()],
    lines_left: usize,
}

impl TableDetector {
    fn new(name: &str) -> Self {
        let name = name.to_ascii_lowercase();
        Self {
            named_as_table: name.ends_with(".csv") || name.ends_with(".tsv"),
            previous: Default::default(),
            lines_left: SAMPLE_LINES,
        }
    }

    fn warning(&mut self, lines: &[Line]) -> Option<String> {
        let lines = &lines[..lines.len().min(self.lines_left)];
        self.lines_left -= lines.len();
        let is_table = lines.iter().any(|line| {
            // Some providers' user ids hold a bar, so that says too little.
            let holds = |byte| byte != b'|' && line.bytes.trim_ascii().contains(&byte);
            let held = rows::DELIMITERS.map(holds);
            let previous = std::mem::replace(&mut self.previous, held);
            self.named_as_table || held.into_iter().zip(previous).any(|(a, b)| a && b)
        });
        is_table.then(|| {
            self.lines_left = 0;
            "this looks like CSV or TSV, but each whole line is read as a key; \
             name the keys' column with --column NAME, or --column N"
                .to_owned()
        })
    }
}

fn unreadable(name: &str, error: &io::Error) -> Error {
    Error::failed(format!("cannot read keys from {name}: {error}"))
}

#[cfg(test)]
mod tests;
