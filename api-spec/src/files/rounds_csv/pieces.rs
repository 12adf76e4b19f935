//! CSV that is read a piece at a time, which needs each round's rows to stand together.

use jiff::Timestamp;

use super::{Builder, Columns, LONGEST_ROUND_S, Table, header_of};
use crate::{Round, files::ReadError};

/// The state between pieces.
pub(in crate::files) struct Pieces {
    table: Table<'static>,
    columns: Columns,
    builder: Builder,
}

impl Pieces {
    /// Takes the first lines, which hold the header.
    pub fn start(text: &str) -> Result<Self, ReadError> {
        let table = header_of(text)?;
        let mut pieces = Self {
            table: table.over(""),
            columns: Columns::find(&table)?,
            builder: Builder::default(),
        };
        pieces.builder.order = Some(Order::default());
        pieces.builder.add_rows(&table, &pieces.columns)?;
        Ok(pieces)
    }

    /// Takes more whole rows.
    pub fn add(&mut self, text: &str) -> Result<(), ReadError> {
        self.builder.add_rows(&self.table.over(text), &self.columns)
    }

    /// Hands over all rounds but the newest, which may yet gain rows.
    pub fn take_complete(&mut self) -> Vec<Round> {
        let builder = &mut self.builder;
        let newest @ 1.. = builder.rounds.len().saturating_sub(1) else {
            return Vec::new();
        };
        builder.labels.retain(|_, index| *index == newest);
        builder.times.retain(|_, index| *index == newest);
        for index in builder
            .labels
            .values_mut()
            .chain(builder.times.values_mut())
        {
            *index = 0;
        }
        builder.stamps.keep_only(newest);
        builder.rounds.drain(..newest).collect()
    }

    /// Hands over what is left at the end.
    pub fn take_all(&mut self) -> Vec<Round> {
        std::mem::take(&mut self.builder.rounds)
    }
}

/// The last row's `round` and `time`. Rounds that only go forwards need no memory of earlier ones.
#[derive(Default)]
pub(super) struct Order {
    label: String,
    time: Option<Timestamp>,
}

impl Order {
    pub fn follow(&mut self, label: Option<&str>, time: Option<Timestamp>) -> Result<(), String> {
        let step = time
            .zip(self.time)
            .map(|(now, last)| now.duration_since(last));
        let goes_on = match label {
            None => step.is_none_or(|step| !step.is_negative()),
            // By length first, so that 10 follows 9. A count may start again after a pause.
            Some(label) => {
                (label.len(), label) >= (self.label.len(), &self.label)
                    || step.is_some_and(|step| step.as_secs() >= LONGEST_ROUND_S)
            }
        };
        if !goes_on {
            return Err(
                "the rows are out of order, so they cannot be read as they come; \
                sort them by round, or give them as a file"
                    .into(),
            );
        }
        label.unwrap_or_default().clone_into(&mut self.label);
        self.time = time;
        Ok(())
    }
}
