//! Works out from a table's first lines how it is delimited, and where its keys are.

use std::cmp::Reverse;
use std::str::FromStr;

use super::lines::Line;
use super::rows::{self, DELIMITERS, NO_DELIMITER, Row};

/// How the names of columns of keys tend to end.
const HEADER_WORDS: [&str; 12] = [
    "id", "key", "name", "user", "session", "token", "ip", "address", "email", "host", "path",
    "url",
];

/// The value of `--column`.
#[derive(Clone)]
pub enum Column {
    Name(String),
    /// From 0.
    Index(usize),
}

pub struct Layout {
    pub delimiter: u8,
    /// The keys' column, from 0.
    pub index: usize,
    /// How many cells a row has.
    pub width: usize,
    /// Empty if there is none.
    pub header: Vec<Vec<u8>>,
    /// Rows that start before this line hold no keys.
    pub first_line: u64,
}

/// The first lines, as one delimiter divides them.
struct Sample {
    delimiter: u8,
    rows: Vec<Row>,
}

impl FromStr for Column {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().parse::<usize>() {
            Ok(0) => Err("columns are numbered from 1"),
            Ok(number) => Ok(Self::Index(number - 1)),
            Err(_) if text.trim().is_empty() => Err("expected a column's name or number"),
            Err(_) => Ok(Self::Name(text.trim().to_owned())),
        }
    }
}

impl Layout {
    /// `None` if the lines hold no row.
    pub fn detect(
        lines: &[Line],
        column: &Column,
        warnings: &mut Vec<String>,
    ) -> Result<Option<Self>, String> {
        let mut samples: Vec<_> = match lines.first().and_then(declared_delimiter) {
            Some(delimiter) => vec![Sample::new(&lines[1..], delimiter)],
            None => (DELIMITERS.into_iter().chain([NO_DELIMITER]))
                .map(|delimiter| Sample::new(lines, delimiter))
                .collect(),
        };
        samples.retain(|sample| !sample.rows.is_empty());
        if samples.is_empty() {
            return Ok(None);
        }
        match column {
            Column::Name(name) => Self::by_name(&samples, name),
            Column::Index(index) => Self::by_index(likeliest(&samples)?, *index, warnings),
        }
        .map(Some)
    }

    /// The header is the first row that has the name. Whatever is above it is a title.
    fn by_name(samples: &[Sample], name: &str) -> Result<Self, String> {
        let headers = samples.iter().filter_map(|sample| {
            let found = |row: &Row| !positions(row, name).is_empty();
            let row = sample.rows.iter().find(|row| found(row))?;
            let width = row.cells.len();
            let fits = (width > 1) == (sample.delimiter != NO_DELIMITER) || samples.len() == 1;
            fits.then(|| (Reverse((sample.count(width), width)), sample.delimiter, row))
        });
        let Some((_, delimiter, row)) = headers.min_by_key(|&(rank, ..)| rank) else {
            let sample = likeliest(samples).unwrap_or(&samples[0]);
            let cells = sample.table()[0].cells.iter().take(20);
            let cells: Vec<_> = cells.map(|cell| String::from_utf8_lossy(cell)).collect();
            return Err(format!(
                "no column is named `{name}`; the first row has `{}`, and --column also takes a number",
                cells.join("`, `")
            ));
        };
        match positions(row, name)[..] {
            [first, second, ..] => Err(format!(
                "columns {} and {} are both named `{name}`; give --column the number",
                first + 1,
                second + 1
            )),
            ref only => Ok(Self {
                delimiter,
                index: only[0],
                width: row.cells.len(),
                header: row.cells.clone(),
                first_line: row.line + 1,
            }),
        }
    }

    /// Whether there is a header has to be guessed, so the user is told when it matters.
    fn by_index(sample: &Sample, index: usize, warnings: &mut Vec<String>) -> Result<Self, String> {
        let table = sample.table();
        let (first, width) = (&table[0], sample.width().max(table[0].cells.len()));
        if index >= width {
            return Err(format!(
                "there is no column {}; the last is {width}",
                index + 1
            ));
        }
        let has_digit = |cell: &Vec<u8>| cell.iter().any(u8::is_ascii_digit);
        let may_be_header = first.cells.get(index).is_some_and(|cell| !has_digit(cell));
        let keys_differ = table.len() > 1
            && (table[1..].iter().filter_map(|row| row.cells.get(index)))
                .all(|cell| cell.is_empty() || has_digit(cell));
        let is_header = may_be_header && (keys_differ || is_usual_name(&first.cells[index]));

        let first_line = first.line + u64::from(is_header);
        if first_line > sample.rows[0].line {
            warnings.push(format!(
                "what comes before line {first_line} is skipped as a header"
            ));
        } else if may_be_header {
            warnings.push(format!(
                "line {first_line} is read as a key; if it is a header, give --column the name"
            ));
        }
        Ok(Self {
            delimiter: sample.delimiter,
            index,
            width,
            header: Vec::from_iter(first.cells.iter().filter(|_| is_header).cloned()),
            first_line,
        })
    }
}

impl Sample {
    fn new(lines: &[Line], delimiter: u8) -> Self {
        let (rows, _) = rows::parse(lines, delimiter);
        Self { delimiter, rows }
    }

    /// How many rows have `width` cells.
    fn count(&self, width: usize) -> usize {
        (self.rows.iter().filter(|row| row.cells.len() == width)).count()
    }

    /// The commonest number of cells, above 1 if any row has more.
    fn width(&self) -> usize {
        let widths = self.rows.iter().map(|row| row.cells.len());
        (widths.max_by_key(|&width| (width > 1, self.count(width), width))).unwrap_or(1)
    }

    /// The rows below any title, which fills one cell where most rows fill several.
    fn table(&self) -> &[Row] {
        let is_full = |row: &Row| row.filled() > 1;
        let most_are = 2 * self.rows.iter().filter(|row| is_full(row)).count() >= self.rows.len();
        let start = self.rows.iter().position(is_full).filter(|_| most_are);
        &self.rows[start.unwrap_or(0)..]
    }
}

/// Excel's `sep=;`.
fn declared_delimiter(line: &Line) -> Option<u8> {
    match line.bytes[..] {
        [b's', b'e', b'p', b'=', delimiter] | [b'"', b's', b'e', b'p', b'=', delimiter, b'"'] => {
            Some(delimiter)
        }
        _ => None,
    }
}

/// The delimiter that divides most rows alike. The last of `samples` stands in if none does.
fn likeliest(samples: &[Sample]) -> Result<&Sample, String> {
    let score = |sample: &Sample| (sample.count(sample.width()), sample.width());
    let divides = |sample: &&Sample| {
        let divided = sample.rows.len() - sample.count(1);
        2 * divided >= sample.rows.len()
    };
    let mut ranked: Vec<&Sample> = samples.iter().filter(divides).collect();
    ranked.sort_by_key(|sample| Reverse(score(sample)));
    match ranked[..] {
        [a, b, ..] if score(a) == score(b) && (a.delimiter, b.delimiter) == (b',', b';') => {
            Err("both commas and semicolons could divide the columns; \
                 add a first line of `sep=,` or `sep=;`"
                .into())
        }
        [best, ..] => Ok(best),
        [] => Ok(&samples[samples.len() - 1]),
    }
}

/// The cells that are `name`, or else those that differ from it only as `User ID` and `user_id` do.
fn positions(row: &Row, name: &str) -> Vec<usize> {
    let folded = |text: &str| {
        let letters = text
            .chars()
            .filter(|c| !matches!(c, ' ' | '_' | '-' | '\u{a0}'));
        letters.flat_map(char::to_lowercase).collect::<String>()
    };
    let those = |matches: &dyn Fn(&str) -> bool| -> Vec<usize> {
        let matches = |&at: &usize| matches(&String::from_utf8_lossy(&row.cells[at]));
        (0..row.cells.len()).filter(matches).collect()
    };
    match those(&|cell| cell == name) {
        none if none.is_empty() => those(&|cell| !cell.is_empty() && folded(cell) == folded(name)),
        exact => exact,
    }
}

fn is_usual_name(cell: &[u8]) -> bool {
    let name = String::from_utf8_lossy(cell)
        .replace("Id", "_id")
        .to_lowercase();
    let last_word = name.rsplit([' ', '_', '-']).next().unwrap_or_default();
    HEADER_WORDS.contains(&last_word)
}
