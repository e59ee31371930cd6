//! Lines to rows of cells.

use csv::{ByteRecord, ReaderBuilder, Terminator};

use super::lines::Line;

/// What spreadsheets and databases put between cells.
pub const DELIMITERS: [u8; 4] = *b"\t,;|";
/// The delimiter of a table with one column. No line holds it.
pub const NO_DELIMITER: u8 = 0;

/// A row in which some cell is filled.
pub struct Row {
    /// The line that it starts on.
    pub line: u64,
    /// Without their quotes, or the space around them.
    pub cells: Vec<Vec<u8>>,
}

/// The rows of consecutive `lines`, and how many lines they take. The rest end inside a quote.
pub fn parse(lines: &[Line], delimiter: u8) -> (Vec<Row>, usize) {
    let mut text = Vec::new();
    for line in lines {
        text.extend_from_slice(&line.bytes);
        text.push(b'\n');
    }
    // The parser closes a quote at the end of its input. One that is open takes in this line too.
    text.extend_from_slice(b"end\n");
    let mut reader = ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .terminator(Terminator::Any(b'\n'))
        .from_reader(&text[..]);

    let (mut rows, mut record) = (Vec::new(), ByteRecord::new());
    // Flexible records of bytes, read from memory, have no errors.
    while reader.read_byte_record(&mut record).unwrap_or(false) {
        let breaks = memchr::memchr_iter(b'\n', record.as_slice()).count();
        let last = reader.position().line() as usize - 2;
        if last >= lines.len() {
            return (rows, (last + 1 - breaks).min(lines.len()));
        }
        let cells: Vec<_> = record.iter().map(|cell| unwrap(cell).to_vec()).collect();
        if cells.iter().any(|cell| !cell.is_empty()) {
            let line = lines[last - breaks].number;
            rows.push(Row { line, cells });
        }
    }
    (rows, lines.len())
}

impl Row {
    /// How many of its cells are not empty.
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }
}

/// Takes off the quotes that are not CSV's own: those after a space, and Excel's `="007"`.
fn unwrap(cell: &[u8]) -> &[u8] {
    match cell.trim_ascii() {
        [b'=', b'"', inside @ .., b'"'] => inside,
        [b'"', inside @ .., b'"'] if cell[0] != b'"' => inside,
        trimmed => trimmed,
    }
    .trim_ascii()
}
