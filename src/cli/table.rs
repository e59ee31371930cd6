//! Tables, bars and figures for people.

use super::{Error, Output};
use crate::printable::{self, escape};

const BAR_CELLS: usize = 24;
/// One long key must not push every row off the screen.
const MAX_WIDTH: usize = 64;

/// Aligned columns. Rows may come in batches; a column is as wide as it has had to be so far.
pub struct Table {
    /// Each column's width, and whether it is right-aligned.
    columns: Vec<(usize, bool)>,
    head: Option<Vec<String>>,
    indent: &'static str,
}

impl Table {
    /// A title that starts with `>` makes a right-aligned column.
    pub fn new(titles: &[&str]) -> Self {
        let title = |title: &&str| title.trim_start_matches('>').to_owned();
        Self {
            columns: titles
                .iter()
                .map(|title| (0, title.starts_with('>')))
                .collect(),
            head: Some(titles.iter().map(title).collect()),
            indent: "",
        }
    }

    pub fn indented(self) -> Self {
        Self {
            indent: "  ",
            ..self
        }
    }

    /// Writes the rows, after the titles if they are the first.
    pub fn write(
        &mut self,
        out: &mut Output,
        rows: impl IntoIterator<Item = Vec<String>>,
    ) -> Result<(), Error> {
        let mut rows = rows.into_iter().peekable();
        if rows.peek().is_none() {
            return Ok(());
        }
        let rows: Vec<_> = self.head.take().into_iter().chain(rows).collect();
        for row in &rows {
            for ((width, _), cell) in self.columns.iter_mut().zip(row) {
                *width = printable::width(&escape(cell)).min(MAX_WIDTH).max(*width);
            }
        }
        for row in &rows {
            let mut line = self.indent.to_owned();
            for (&(width, right), cell) in self.columns.iter().zip(row) {
                let cell = escape(cell);
                let padding = " ".repeat(width.saturating_sub(printable::width(&cell)));
                line.extend(match right {
                    true => [&*padding, &*cell, "  "],
                    false => [&*cell, &*padding, "  "],
                });
            }
            writeln!(out, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

/// A share, with enough digits that one which is not 0 does not read as 0.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        tiny if tiny > 0.0 && tiny < 0.0005 => "<0.001%".to_owned(),
        small if small > 0.0 && small < 1.0 => format!("{small:.3}%"),
        percent => format!("{percent:.2}%"),
    }
}

/// As in `1 session` or `2 sessions`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A bar that is full at `largest`, to an eighth of a cell.
pub fn bar(value: f64, largest: f64) -> String {
    let eighths = (value / largest * (BAR_CELLS * 8) as f64).round() as usize;
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}
