//! Writing rounds as CSV, with only the columns that they need.

use std::{collections::HashSet, io};

use super::{POSITION_COLUMNS, RANGE_COLUMNS, STAMP_COLUMNS};
use crate::{Message, Round, files::table::as_text};

/// Which kinds of measurement some rounds hold, and so which columns their CSV has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Contents {
    /// Whether any has messages.
    pub messages: bool,
    /// Whether any has ranges.
    pub ranges: bool,
    /// Whether any has positions.
    pub positions: bool,
}

impl Contents {
    /// What `rounds` hold between them.
    pub fn of(rounds: &[Round]) -> Self {
        Self {
            messages: rounds.iter().any(|round| !round.messages.is_empty()),
            ranges: rounds.iter().any(|round| !round.ranges.is_empty()),
            positions: rounds.iter().any(|round| !round.positions.is_empty()),
        }
    }
}

/// Writes rounds one by one, so that [`read_rounds`](crate::read_rounds) gives them back unchanged.
pub struct CsvRoundWriter<W: io::Write> {
    out: csv::Writer<W>,
    columns: Contents,
}

/// The cells of one row, of which the writer takes those that it has columns for.
#[derive(Clone, Copy, Default)]
struct Cells<'a> {
    round: &'a str,
    time: &'a str,
    stamp: [&'a str; 4],
    range: [&'a str; 3],
    position: [&'a str; 4],
}

impl<W: io::Write> CsvRoundWriter<W> {
    /// A writer with the columns for `contents`.
    pub fn new(contents: Contents, out: W) -> Self {
        let ranges = contents.ranges || contents.positions;
        Self {
            out: csv::Writer::from_writer(out),
            columns: Contents {
                messages: contents.messages || !ranges,
                ranges,
                positions: contents.positions,
            },
        }
    }

    /// Writes the names of the columns.
    ///
    /// # Errors
    /// Those of the output.
    pub fn header(&mut self) -> io::Result<()> {
        self.row(Cells {
            round: "round",
            time: "time",
            stamp: STAMP_COLUMNS,
            range: RANGE_COLUMNS,
            position: POSITION_COLUMNS,
        })
    }

    /// Writes `round` under a `number` that no other round of the file has.
    ///
    /// # Errors
    /// Those of the output, or the round holds something that there is no column for.
    pub fn round(&mut self, number: u64, round: &Round) -> io::Result<()> {
        let (held, columns) = (Contents::of(std::slice::from_ref(round)), self.columns);
        if (held.messages && !columns.messages)
            || (held.ranges && !columns.ranges)
            || (held.positions && !columns.positions)
        {
            let cause = format!("round {number} needs columns that the header does not have");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        let time = round.time.map(|time| time.to_string()).unwrap_or_default();
        let bare = Cells {
            round: &number.to_string(),
            time: &time,
            ..Cells::default()
        };
        if held == Contents::default() {
            self.row(bare)?;
        }
        self.messages(bare, &round.messages)?;
        for range in &round.ranges {
            let (a, b) = (as_text(range.a.as_str()), as_text(range.b.as_str()));
            let range = [&*a, &*b, &range.m.to_string()];
            self.row(Cells { range, ..bare })?;
        }
        for (node, position) in &round.positions {
            let axis = |axis: usize| position.0.get(axis).map(f64::to_string).unwrap_or_default();
            let position = [&*as_text(node.as_str()), &axis(0), &axis(1), &axis(2)];
            self.row(Cells { position, ..bare })?;
        }
        Ok(())
    }

    /// Flushes the output.
    ///
    /// # Errors
    /// Those of the output.
    pub fn finish(mut self) -> io::Result<()> {
        self.out.flush()
    }

    fn messages(&mut self, bare: Cells, messages: &[Message]) -> io::Result<()> {
        let mut seen = HashSet::new();
        for message in messages {
            let sender = as_text(message.sender.as_str());
            let tx = message.tx.map(|tx| tx.to_string()).unwrap_or_default();
            let receivers: HashSet<_> = message.receptions.iter().map(|r| &r.receiver).collect();
            let is_new = seen.insert((&message.sender, message.tx));
            if !is_new || receivers.is_empty() || receivers.len() < message.receptions.len() {
                let stamp = [&*sender, &tx, "", ""];
                self.row(Cells { stamp, ..bare })?;
            }
            for reception in &message.receptions {
                let receiver = as_text(reception.receiver.as_str());
                let stamp = [&*sender, &tx, &receiver, &reception.rx.to_string()];
                self.row(Cells { stamp, ..bare })?;
            }
        }
        Ok(())
    }

    /// Ranges alone start `time,a,b,m`, as their plainest file does.
    fn row(&mut self, cells: Cells) -> io::Result<()> {
        let Contents {
            messages,
            ranges,
            positions,
        } = self.columns;
        let groups: [(bool, &[&str]); 6] = [
            (messages, &[cells.round]),
            (true, &[cells.time]),
            (messages, &cells.stamp),
            (ranges, &cells.range),
            (!messages, &[cells.round]),
            (positions, &cells.position),
        ];
        let shown = groups.into_iter().filter(|(is_shown, _)| *is_shown);
        Ok(self.out.write_record(shown.flat_map(|(_, cells)| cells))?)
    }
}
