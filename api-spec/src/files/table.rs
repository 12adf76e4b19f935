//! Delimited text as spreadsheets save it: a title, a header, then rows.

use std::borrow::Cow;

use csv::{ReaderBuilder, StringRecord};

use super::ReadError;
use crate::NodeId;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down the header may be.
pub(super) const TITLE_LINES: usize = 100;

pub(super) struct Table<'a> {
    text: &'a str,
    /// The byte at which the rows start.
    start: usize,
    delimiter: u8,
    /// The columns' names in lower case, without spaces or underscores. Empty if there is no header.
    pub header: Vec<String>,
    /// The header as it is written.
    pub spelled: StringRecord,
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes())
}

fn column_name(cell: &str) -> String {
    cell.chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

impl<'a> Table<'a> {
    /// Finds the first line whose cells pass `is_header`, whatever separates them.
    pub fn with_header(text: &'a str, is_header: impl Fn(&[String]) -> bool) -> Option<Self> {
        let mut start = 0;
        for line in text.split_inclusive(['\n', '\r']).take(2 * TITLE_LINES) {
            start += line.len();
            for delimiter in DELIMITERS
                .into_iter()
                .filter(|byte| line.as_bytes().contains(byte))
            {
                let cells = reader(line, delimiter)
                    .into_records()
                    .next()
                    .and_then(Result::ok)
                    .unwrap_or_default();
                let header: Vec<String> = cells.iter().map(column_name).collect();
                if is_header(&header) {
                    return Some(Self {
                        text,
                        start,
                        delimiter,
                        header,
                        spelled: cells,
                    });
                }
            }
        }
        None
    }

    /// Rows alone, split at the delimiter that most lines hold. `None` if no line holds one.
    pub fn without_header(text: &'a str) -> Option<Self> {
        let data = || text.lines().filter(|line| !line.starts_with('#'));
        let lines = |byte: &u8| data().filter(|line| line.as_bytes().contains(byte)).count();
        let delimiter = DELIMITERS
            .into_iter()
            .rev()
            .max_by_key(lines)
            .filter(|byte| lines(byte) > 0)?;
        Some(Self {
            text,
            start: 0,
            delimiter,
            header: Vec::new(),
            spelled: StringRecord::new(),
        })
    }

    /// The same columns over `text`, which holds rows alone.
    pub fn over<'b>(&self, text: &'b str) -> Table<'b> {
        Table {
            text,
            start: 0,
            delimiter: self.delimiter,
            header: self.header.clone(),
            spelled: self.spelled.clone(),
        }
    }

    /// The column that has one of `names`.
    pub fn column(&self, names: &[&str]) -> Result<Option<usize>, ReadError> {
        let mut found =
            (0..self.header.len()).filter(|&index| names.contains(&&*self.header[index]));
        match (found.next(), found.next()) {
            (_, Some(_)) => {
                Err(self.header_error(format_args!("the header has two `{}` columns", names[0])))
            }
            (column, None) => Ok(column),
        }
    }

    pub fn header_error(&self, cause: impl std::fmt::Display) -> ReadError {
        ReadError::at(self.text, self.start.saturating_sub(1), cause)
    }

    pub fn is_header(&self, row: &StringRecord) -> bool {
        // The first test spares the rows of data an allocation.
        !self.header.is_empty()
            && !row[0].starts_with(|c: char| c.is_ascii_digit())
            && row
                .iter()
                .map(column_name)
                .eq(self.header.iter().map(String::as_str))
    }

    /// Calls `each` with every row that is not blank or a `#` comment. Its error gets the line.
    pub fn for_each_row(
        &self,
        mut each: impl FnMut(&StringRecord) -> Result<(), String>,
    ) -> Result<(), ReadError> {
        let body = &self.text[self.start..];
        let (mut rows, mut row) = (reader(body, self.delimiter), StringRecord::new());
        loop {
            let before = rows.position().byte() as usize;
            let rest = body
                .get(before..)
                .unwrap_or_default()
                .trim_start_matches(['\r', '\n']);
            let located = |cause| ReadError::at(self.text, self.text.len() - rest.len(), cause);
            if !rows
                .read_record(&mut row)
                .map_err(|error| located(error.to_string()))?
            {
                return Ok(());
            }
            if rest.starts_with("# ") || row.iter().all(|cell| cell.trim().is_empty()) {
                continue;
            }
            let mut extra = row.iter().skip(self.header.len());
            if !self.header.is_empty() && extra.any(|cell| !cell.trim().is_empty()) {
                let (cells, columns) = (row.len(), self.header.len());
                return Err(located(format!(
                    "{cells} cells under {columns} columns; a value that holds the separator needs quotes"
                )));
            }
            each(&row).map_err(located)?;
        }
    }
}

/// A cell without the padding and the marks that make a spreadsheet treat it as text.
pub(super) fn plain(cell: &str) -> &str {
    if let Some(verbatim) = cell.strip_prefix('\'') {
        return verbatim;
    }
    let cell = cell.trim();
    let inside = cell
        .strip_prefix("=\"")
        .or(cell.strip_prefix('"'))
        .and_then(|rest| rest.strip_suffix('"'));
    inside.unwrap_or(cell)
}

pub(super) fn node(cell: &str, column: &str) -> Result<NodeId, String> {
    if plain(cell).contains(char::is_control) && !cell.starts_with('\'') {
        return Err(format!(
            "{column}: {} holds a control character, or a quote is not closed",
            crate::spelling::quoted(cell)
        ));
    }
    NodeId::new(plain(cell)).map_err(|error| format!("{column}: {error}"))
}

/// A name as a cell that no spreadsheet runs as a formula, and that [`plain`] gives back whole.
pub(super) fn as_text(name: &str) -> Cow<'_, str> {
    let needs_mark = name.starts_with(['=', '+', '-', '@', '\'', '"'])
        || name.trim() != name
        || name.contains(char::is_control);
    if needs_mark {
        format!("'{name}").into()
    } else {
        name.into()
    }
}
