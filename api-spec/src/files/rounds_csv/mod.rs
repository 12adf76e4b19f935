//! Rounds as CSV: one reception, range or position a row.
//!
//! Rows with the same `round` make a round. Ranges need no such column: rows with the same `time` do.

mod compact;
mod pieces;
mod stamps;
mod write;

use std::collections::HashMap;

use csv::StringRecord;
use jiff::Timestamp;
pub(super) use pieces::Pieces;
pub use write::{Contents, CsvRoundWriter};

use super::{
    ReadError,
    table::{self, Table, plain},
};
use crate::{Coordinates, Range, Round, spelling};

const STAMP_COLUMNS: [&str; 4] = ["sender", "tx", "receiver", "rx"];
const RANGE_COLUMNS: [&str; 3] = ["a", "b", "m"];
const POSITION_COLUMNS: [&str; 4] = ["node", "x", "y", "z"];
const PLAN_COLUMNS: [&str; 3] = ["node", "x", "y"];
const TIME_NAMES: [&str; 3] = ["time", "timestamp", "datetime"];
/// Rows of one `round` further apart than this come from files that were joined.
const LONGEST_ROUND_S: i64 = 2;
/// The years 2000 to 2100 as a spreadsheet counts days.
const SERIAL_DAYS: std::ops::Range<i64> = 36_526..73_051;

fn count_of(wanted: &[&str], names: &[String]) -> usize {
    let is_wanted = |name: &&String| wanted.contains(&name.as_str());
    names.iter().filter(is_wanted).count()
}

/// Without a time or a round, `a,b,m` is a list of links and their lengths.
fn has_ranges(names: &[String]) -> bool {
    let is_named = |wanted| count_of(&[wanted], names) > 0;
    RANGE_COLUMNS.into_iter().all(is_named)
        && (is_named("round") || TIME_NAMES.into_iter().any(is_named))
}

fn is_header(names: &[String]) -> bool {
    count_of(&["round", "time"], names) + count_of(&STAMP_COLUMNS, names) >= 3 || has_ranges(names)
}

pub(super) fn has_header(text: &str) -> bool {
    Table::with_header(text, is_header).is_some()
}

/// Where the header puts each cell.
struct Columns {
    round: Option<usize>,
    time: Option<usize>,
    stamps: Option<[usize; 4]>,
    ranges: Option<[usize; 3]>,
    /// The node, x and y.
    positions: Option<[usize; 3]>,
    z: Option<usize>,
    /// Columns of ranges or positions whose group is not all there.
    incomplete: Vec<usize>,
}

impl Columns {
    fn find(table: &Table) -> Result<Self, ReadError> {
        let names = &table.header;
        let has_ranges = has_ranges(names);
        // A log of ranges may well have a column `rx`, for the signal's strength.
        let has_stamps = !has_ranges || count_of(&STAMP_COLUMNS, names) >= 3;
        let has_positions = has_ranges && count_of(&PLAN_COLUMNS, names) >= PLAN_COLUMNS.len();
        if has_stamps {
            required(table, ["round"])?;
        }
        let is_incomplete = |at: &usize| {
            (!has_ranges && RANGE_COLUMNS.contains(&&*names[*at]))
                || (!has_positions && POSITION_COLUMNS.contains(&&*names[*at]))
        };
        Ok(Self {
            incomplete: (0..names.len()).filter(is_incomplete).collect(),
            round: table.column(&["round"])?,
            time: table.column(&TIME_NAMES)?,
            stamps: has_stamps
                .then(|| required(table, STAMP_COLUMNS))
                .transpose()?,
            ranges: has_ranges
                .then(|| required(table, RANGE_COLUMNS))
                .transpose()?,
            positions: has_positions
                .then(|| required(table, PLAN_COLUMNS))
                .transpose()?,
            z: has_positions
                .then(|| table.column(&["z"]))
                .transpose()?
                .flatten(),
        })
    }
}

fn required<const N: usize>(table: &Table, names: [&str; N]) -> Result<[usize; N], ReadError> {
    let mut columns = [0; N];
    for (column, name) in columns.iter_mut().zip(names) {
        *column = table
            .column(&[name])?
            .ok_or_else(|| table.header_error(format_args!("the header has no `{name}` column")))?;
    }
    Ok(columns)
}

#[derive(Clone, Copy)]
struct Row<'a>(&'a StringRecord);

impl<'a> Row<'a> {
    fn cell(self, index: usize) -> Result<&'a str, String> {
        self.0.get(index).ok_or_else(|| {
            let cells = self.0.len();
            format!("the row ends after {cells} cells, as if it were cut off")
        })
    }

    /// `columns`, unless the file lacks them or this row leaves them all empty.
    fn filled<const N: usize>(self, columns: Option<[usize; N]>) -> Option<[usize; N]> {
        let is_filled = |&index: &usize| self.0.get(index).is_some_and(|c| !plain(c).is_empty());
        columns.filter(|columns| columns.iter().any(is_filled))
    }

    /// A row with only a round's number is how an empty round is written.
    fn check_empty(self, columns: &Columns, is_numbered: bool) -> Result<(), String> {
        let is_filled = |&at: &usize| self.filled(Some([at])).is_some();
        if columns.incomplete.iter().any(is_filled) {
            let needed = "ranges need a,b,m, and positions need node,x,y too";
            return Err(format!("the header lacks a column for this row: {needed}"));
        }
        is_numbered
            .then_some(())
            .ok_or("a, b and m are all empty".into())
    }

    fn metres(self, index: usize, name: &str) -> Result<f64, String> {
        spelling::metres(plain(self.cell(index)?)).map_err(|cause| format!("{name}: {cause}"))
    }

    fn range(self, [a, b, m]: [usize; 3]) -> Result<Range, String> {
        let a = table::node(self.cell(a)?, "a")?;
        let b = table::node(self.cell(b)?, "b")?;
        Range::checked(a, b, self.metres(m, "m")?).map_err(|error| error.to_string())
    }

    fn add_position(
        self,
        [node, x, y]: [usize; 3],
        z: Option<usize>,
        round: &mut Round,
    ) -> Result<(), String> {
        let node = table::node(self.cell(node)?, "node")?;
        let mut metres = vec![self.metres(x, "x")?, self.metres(y, "y")?];
        if let Some(z) = z
            && optional(self.cell(z)?).is_some()
        {
            metres.push(self.metres(z, "z")?);
        }
        let position = Coordinates::checked(metres).map_err(|error| error.to_string())?;
        match round.positions.insert(node.clone(), position.clone()) {
            Some(other) if other != position => {
                Err(format!("{node} has two positions in one round"))
            }
            _ => Ok(()),
        }
    }
}

#[derive(Default)]
struct Builder {
    rounds: Vec<Round>,
    /// The rounds by their `round` cell, and in a file without one by their time.
    labels: HashMap<String, usize>,
    times: HashMap<Timestamp, usize>,
    /// The first row's `round` cell, and whether it is a number.
    first_label: Option<(String, bool)>,
    /// The last row's time, as written and as read.
    time: (String, Option<Timestamp>),
    stamps: stamps::Stamps,
    /// Set where only the newest round may still gain rows.
    order: Option<pieces::Order>,
}

pub(super) fn read(text: &str) -> Result<Vec<Round>, ReadError> {
    compact::read(text).map_or_else(|| read_any(text), Ok)
}

fn read_any(text: &str) -> Result<Vec<Round>, ReadError> {
    let table = header_of(text)?;
    let mut builder = Builder::default();
    builder.add_rows(&table, &Columns::find(&table)?)?;
    Ok(builder.rounds)
}

fn header_of(text: &str) -> Result<Table<'_>, ReadError> {
    Table::with_header(text, is_header).ok_or_else(|| {
        let cause = "neither JSON nor CSV with the header round,time,sender,tx,receiver,rx or \
            time,a,b,m; a board's capture needs `chronoloc-bridge decode` first";
        ReadError::at(text, 0, cause)
    })
}

fn optional(cell: &str) -> Option<&str> {
    let cell = plain(cell);
    let is_absent = ["", "NA", "N/A", "#N/A", "NaN", "null", "None"]
        .iter()
        .any(|word| cell.eq_ignore_ascii_case(word));
    (!is_absent).then_some(cell)
}

impl Builder {
    fn add_rows(&mut self, table: &Table, columns: &Columns) -> Result<(), ReadError> {
        table.for_each_row(|row| {
            if !table.is_header(row) {
                return self.add(Row(row), columns);
            }
            self.labels.clear();
            self.times.clear();
            self.order = self.order.take().map(|_| pieces::Order::default());
            Ok(())
        })
    }

    fn add(&mut self, row: Row, columns: &Columns) -> Result<(), String> {
        let stamps = columns.stamps.map(|at| stamps::Cells::read(row, at));
        let stamps = stamps.transpose()?;
        let label = columns.round.map(|at| row.cell(at).map(plain));
        let label = label.transpose()?;
        let time = self
            .time(columns.time.map_or(Ok(""), |at| row.cell(at))?)
            .map_err(|cause| format!("time: {cause}"))?;
        if let Some(order) = &mut self.order {
            order.follow(label, time)?;
        }
        let index = match label {
            Some(label) => self.round(label, time)?,
            None => self.round_at(time.ok_or("time: the cell is empty")?),
        };
        let is_numbered = label.is_some_and(|label| label.parse::<u64>().is_ok());
        let round = &mut self.rounds[index];
        let (range, position) = (row.filled(columns.ranges), row.filled(columns.positions));
        let is_ranged = range.is_some() || position.is_some();
        match &stamps {
            Some(cells) if !cells.are_empty() || !(is_ranged || is_numbered) => {
                self.stamps.add(cells, index, round)?;
            }
            _ if is_ranged => {}
            _ => row.check_empty(columns, is_numbered)?,
        }
        if let Some(at) = range {
            round.ranges.push(row.range(at)?);
        }
        position.map_or(Ok(()), |at| row.add_position(at, columns.z, round))
    }

    fn round_at(&mut self, time: Timestamp) -> usize {
        *self.times.entry(time).or_insert_with(|| {
            self.rounds.push(Round::new(Some(time), Vec::new()));
            self.rounds.len() - 1
        })
    }

    fn time(&mut self, cell: &str) -> Result<Option<Timestamp>, String> {
        if cell != self.time.0 {
            let time = optional(cell).map(spelling::time).transpose()?;
            if self.rounds.is_empty()
                && !cell.contains(':')
                && time.is_some_and(|time| SERIAL_DAYS.contains(&time.as_second()))
            {
                return Err(format!(
                    "{} looks like a spreadsheet's count of days; format the column as text",
                    spelling::quoted(cell)
                ));
            }
            self.time = (cell.to_owned(), time);
        }
        Ok(self.time.1)
    }

    fn round(&mut self, label: &str, time: Option<Timestamp>) -> Result<usize, String> {
        if label.is_empty() {
            return Err("round: the cell is empty".into());
        }
        if optional(label).is_none() {
            let found = spelling::quoted(label);
            return Err(format!(
                "round: {found} stands for a missing value, and every row needs its round"
            ));
        }
        let is_number = spelling::ticks(label).is_ok();
        let first = self
            .first_label
            .get_or_insert_with(|| (label.to_owned(), is_number));
        if first.1 != is_number {
            return Err(format!(
                "round: the column mixes whole numbers with other text, here {} and in the first row {}",
                spelling::quoted(label),
                spelling::quoted(&first.0)
            ));
        }
        if let Some(&index) = self.labels.get(label) {
            let known = &mut self.rounds[index].time;
            if known
                .zip(time)
                .is_none_or(|(a, b)| a.duration_since(b).abs().as_secs() < LONGEST_ROUND_S)
            {
                *known = known.iter().copied().chain(time).min();
                return Ok(index);
            }
        }
        self.labels.insert(label.to_owned(), self.rounds.len());
        self.rounds.push(Round::new(time, Vec::new()));
        Ok(self.rounds.len() - 1)
    }
}
