//! The keys in one column of CSV or TSV.

use super::layout::{Column, Layout};
use super::lines::{Line, LineError, MAX_LINE};
use super::rows::{self, Row};
use super::{Entry, SAMPLE_LINES};

pub struct ColumnReader {
    column: Column,
    /// `None` until enough lines have come.
    layout: Option<Layout>,
    /// Lines that wait for the layout, or for a quote to close.
    pending: Vec<Line>,
    keyless: Oddity,
    lone: Oddity,
    rounded: Oddity,
    decimal: Oddity,
    total: Oddity,
}

/// Rows of one doubtful kind: how many, and the first one's line.
#[derive(Default)]
struct Oddity(Option<(u64, u64)>);

impl ColumnReader {
    pub fn new(column: Column) -> Self {
        Self {
            column,
            layout: None,
            pending: Vec::new(),
            keyless: Oddity::default(),
            lone: Oddity::default(),
            rounded: Oddity::default(),
            decimal: Oddity::default(),
            total: Oddity::default(),
        }
    }

    /// The keys of the rows that `lines` complete.
    pub fn read(
        &mut self,
        lines: Vec<Line>,
        ended: bool,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<Entry>, LineError> {
        self.pending.extend(lines);
        let blank = self.pending.iter().take_while(|line| line.is_blank());
        self.pending.drain(..blank.count());
        if self.layout.is_none() {
            if !ended && self.pending.len() < SAMPLE_LINES {
                return Ok(Vec::new());
            }
            let sample = &self.pending[..self.pending.len().min(SAMPLE_LINES)];
            self.layout = Layout::detect(sample, &self.column, warnings)
                .map_err(|cause| LineError::At(sample[0].number, cause))?;
        }
        // With no layout yet, the first lines hold no row: they are empty, or a quote is open.
        let delimiter = self.layout.as_ref().map_or(b',', |layout| layout.delimiter);
        let (rows, taken) = rows::parse(&self.pending, delimiter);
        self.pending.drain(..taken);
        let held: usize = self.pending.iter().map(|line| line.bytes.len() + 1).sum();
        if let Some(open) = self.pending.first().filter(|_| ended || held > MAX_LINE) {
            let cause = "a quote opens in this row, and is not closed";
            return Err(LineError::At(open.number, cause.into()));
        }
        let Some(layout) = self.layout.take() else {
            return match rows.first() {
                Some(row) => Err(LineError::At(
                    row.line,
                    "no table starts before this line".into(),
                )),
                None => Ok(Vec::new()),
            };
        };
        let rows = rows.iter().filter(|row| row.line >= layout.first_line);
        let entries = (rows.filter_map(|row| self.entry(&layout, row).transpose())).collect();
        self.layout = Some(layout);
        if ended {
            warnings.extend(self.warnings());
        }
        entries
    }

    fn entry(&mut self, layout: &Layout, row: &Row) -> Result<Option<Entry>, LineError> {
        let is_lone = row.cells.len() == 1 && layout.width > 1;
        // Joined files repeat their header.
        if row.cells == layout.header || (is_lone && row.cells[0].starts_with(b"#")) {
            return Ok(None);
        }
        let mut beyond = row.cells.iter().skip(layout.width);
        if layout.index > 0 && beyond.any(|cell| !cell.is_empty()) {
            let cause = format!(
                "this row has more than the table's {} cells, so its key cannot be found; \
                 quote the cell that holds a `{}`",
                layout.width,
                char::from(layout.delimiter).escape_default()
            );
            return Err(LineError::At(row.line, cause));
        }
        let Some(key) = row.cells.get(layout.index).filter(|key| !key.is_empty()) else {
            self.keyless.note(row);
            return Ok(None);
        };
        if key.contains(&b'\n') {
            let cause = "the key holds a line break; a quote may be missing";
            return Err(LineError::At(row.line, cause.into()));
        }
        if is_lone {
            self.lone.note(row);
        }
        if is_rounded(key) {
            self.rounded.note(row);
        }
        if is_whole_decimal(key) {
            self.decimal.note(row);
        }
        if is_total(row) {
            self.total.note(row);
        }
        Entry::new(row.line, key).map(Some)
    }

    fn warnings(&self) -> impl Iterator<Item = String> {
        [
            (&self.keyless, "no key in that column"),
            (
                &self.lone,
                "a single cell, which is read as a key but may be a note",
            ),
            (
                &self.rounded,
                "a key such as 1.23E+15, as a spreadsheet writes a long number after rounding it",
            ),
            (
                &self.decimal,
                "a key such as 12.0, which is not the same key as 12",
            ),
            (&self.total, "what looks like a total, but is read as a key"),
        ]
        .into_iter()
        .filter_map(|(Oddity(found), what)| match (*found)? {
            (1, line) => Some(format!("line {line} has {what}")),
            (count, line) => Some(format!("{count} rows, from line {line} on, have {what}")),
        })
    }
}

impl Oddity {
    fn note(&mut self, row: &Row) {
        self.0.get_or_insert((0, row.line)).0 += 1;
    }
}

/// As an export writes ids that it took for floating-point numbers.
fn is_whole_decimal(key: &[u8]) -> bool {
    let mut parts = key.splitn(2, |byte| b".,".contains(byte));
    let mut all = |test: fn(&u8) -> bool| {
        (parts.next()).is_some_and(|part| !part.is_empty() && part.iter().all(test))
    };
    all(u8::is_ascii_digit) && all(|&byte| byte == b'0')
}

fn is_total(row: &Row) -> bool {
    let label = row.cells[0].strip_suffix(b":").unwrap_or(&row.cells[0]);
    ["total", "totals", "subtotal", "grand total", "sum"]
        .iter()
        .any(|word| label.eq_ignore_ascii_case(word.as_bytes()))
}

fn is_rounded(key: &[u8]) -> bool {
    let digits = |bytes: &[u8]| {
        bytes
            .iter()
            .all(|b| b.is_ascii_digit() || b".,".contains(b))
    };
    matches!(key, [number @ .., b'E', b'+', b'0'..=b'9', b'0'..=b'9'] if digits(number))
}
