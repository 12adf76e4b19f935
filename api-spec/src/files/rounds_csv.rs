//! Rounds as CSV, one reception a row.
//!
//! Rows with the same `round` make a round, and those with the same `sender` and `tx` a message. A
//! row with no `receiver` starts a message outright, which lets any round be written down.

use std::{
    collections::{HashMap, HashSet},
    io,
};

use csv::StringRecord;
use jiff::Timestamp;

use super::{
    ReadError,
    table::{self, Table, plain},
};
use crate::{Message, NodeId, Reception, Round, spelling};

const HEADER: [&str; 6] = ["round", "time", "sender", "tx", "receiver", "rx"];
/// Rows of one `round` further apart than this come from files that were joined.
const LONGEST_ROUND_S: i64 = 2;
/// The years 2000 to 2100 as a spreadsheet counts days.
const SERIAL_DAYS: std::ops::Range<i64> = 36_526..73_051;

fn is_header(names: &[String]) -> bool {
    names
        .iter()
        .filter(|name| HEADER.contains(&name.as_str()))
        .count()
        >= 3
}

pub(super) fn has_header(text: &str) -> bool {
    Table::with_header(text, is_header).is_some()
}

struct Columns {
    round: usize,
    time: Option<usize>,
    sender: usize,
    tx: usize,
    receiver: usize,
    rx: usize,
}

#[derive(Default)]
struct Builder {
    rounds: Vec<Round>,
    labels: HashMap<String, usize>,
    is_numbered: Option<bool>,
    /// The newest message for each round, sender and `tx`, and whether a row started it outright.
    messages: HashMap<(usize, NodeId, Option<u64>), (usize, bool)>,
    /// The last row's time, as written and as read.
    time: (String, Option<Timestamp>),
    roundings: [Rounding; 2],
}

/// Spreadsheets keep 6 digits of what they showed in scientific notation, and 15 of anything.
/// Each entry is the least length that is rounded, and the digits kept.
const ROUNDINGS: [(u32, u32); 2] = [(12, 6), (16, 15)];

/// The evidence for one of `ROUNDINGS`.
#[derive(Default)]
struct Rounding {
    is_disproved: bool,
    stamps: u32,
    zeros: u32,
}

pub(super) fn read(text: &str) -> Result<Vec<Round>, ReadError> {
    let table = Table::with_header(text, is_header).ok_or_else(|| {
        let cause = format!("neither JSON nor CSV with the header {}; a board's capture needs `chronoloc-bridge decode` first", HEADER.join(","));
        ReadError::at(text, 0, cause)
    })?;
    let required = |name| {
        table
            .column(&[name])?
            .ok_or_else(|| table.header_error(format_args!("the header has no `{name}` column")))
    };
    let columns = Columns {
        round: required("round")?,
        time: table.column(&["time", "timestamp", "datetime"])?,
        sender: required("sender")?,
        tx: required("tx")?,
        receiver: required("receiver")?,
        rx: required("rx")?,
    };
    let mut builder = Builder::default();
    table.for_each_row(|row| {
        if table.is_header(row) {
            builder.labels.clear();
            return Ok(());
        }
        builder.add(row, &columns)
    })?;
    Ok(builder.rounds)
}

fn optional(cell: &str) -> Option<&str> {
    let cell = plain(cell);
    let is_absent = ["", "NA", "N/A", "#N/A", "NaN", "null", "None"]
        .iter()
        .any(|word| cell.eq_ignore_ascii_case(word));
    (!is_absent).then_some(cell)
}

impl Builder {
    fn add(&mut self, row: &StringRecord, columns: &Columns) -> Result<(), String> {
        let cell = |index: usize| {
            row.get(index).ok_or_else(|| {
                format!(
                    "the row ends after {} cells, as if it were cut off",
                    row.len()
                )
            })
        };
        let ticks = |index, name| {
            let parsed = optional(cell(index)?).map(spelling::ticks).transpose();
            parsed.map_err(|cause| format!("{name}: {cause}"))
        };
        let (tx, rx) = (ticks(columns.tx, "tx")?, ticks(columns.rx, "rx")?);
        let (label, sender, receiver) = (
            plain(cell(columns.round)?),
            cell(columns.sender)?,
            cell(columns.receiver)?,
        );
        let time = self
            .time(columns.time.map_or(Ok(""), cell)?)
            .map_err(|cause| format!("time: {cause}"))?;
        let round = self.round(label, time)?;
        let is_bare = plain(receiver).is_empty() && rx.is_none();
        if is_bare && plain(sender).is_empty() && tx.is_none() && label.parse::<u64>().is_ok() {
            return Ok(());
        }
        let sender = table::node(sender, "sender")?;
        if is_bare {
            self.start_message(round, sender, tx, true);
            return Ok(());
        }
        let reception = Reception::new(
            table::node(receiver, "receiver")?,
            rx.ok_or("rx: the cell is empty")?,
        );
        self.check_rounding(reception.rx)?;
        self.add_reception(round, sender, tx, reception);
        Ok(())
    }

    fn time(&mut self, cell: &str) -> Result<Option<Timestamp>, String> {
        if cell != self.time.0 {
            let time = optional(cell).map(spelling::time).transpose()?;
            if self.rounds.is_empty()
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
        let is_number = spelling::ticks(label).is_ok();
        if *self.is_numbered.get_or_insert(is_number) != is_number {
            return Err(format!(
                "round: the column mixes whole numbers with other text, here {}",
                spelling::quoted(label)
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

    fn start_message(
        &mut self,
        round: usize,
        sender: NodeId,
        tx: Option<u64>,
        outright: bool,
    ) -> usize {
        let messages = &mut self.rounds[round].messages;
        self.messages
            .insert((round, sender.clone(), tx), (messages.len(), outright));
        messages.push(Message::new(sender, tx, Vec::new()));
        messages.len() - 1
    }

    fn add_reception(
        &mut self,
        round: usize,
        sender: NodeId,
        tx: Option<u64>,
        reception: Reception,
    ) {
        let key = (round, sender, tx);
        let mut message = self.messages.get(&key).copied();
        if let Some((index, false)) = message {
            // Bounded, so that a huge message costs no square time.
            let mut known = self.rounds[round].messages[index]
                .receptions
                .iter()
                .rev()
                .take(256);
            match known.find(|known| known.receiver == reception.receiver) {
                Some(known) if known.rx == reception.rx => return,
                // With no `tx`, a receiver that comes again marks the sender's next blink.
                Some(_) if tx.is_none() => message = None,
                _ => {}
            }
        }
        let index = message.map_or_else(
            || self.start_message(round, key.1, tx, false),
            |(index, _)| index,
        );
        self.rounds[round].messages[index]
            .receptions
            .push(reception);
    }

    fn check_rounding(&mut self, rx: u64) -> Result<(), String> {
        let digits = rx.checked_ilog10().unwrap_or(0) + 1;
        for ((least, kept), seen) in ROUNDINGS.into_iter().zip(&mut self.roundings) {
            if digits < least || seen.is_disproved {
                continue;
            }
            seen.is_disproved = !rx.is_multiple_of(10u64.pow(digits - kept));
            (seen.stamps, seen.zeros) = (seen.stamps + 1, seen.zeros + digits - kept);
            // Chance gives twelve zeros once in 10¹² files.
            if !seen.is_disproved && seen.stamps >= 3 && seen.zeros >= 12 {
                return Err(format!(
                    "rx: like all long ticks before it, {rx} ends in zeros, so a spreadsheet \
                    has rounded them. Export the original again, with the column formatted as text"
                ));
            }
        }
        Ok(())
    }
}

pub(super) fn write(rounds: &[Round], out: impl io::Write) -> io::Result<()> {
    let mut out = csv::Writer::from_writer(out);
    out.write_record(HEADER)?;
    for (number, round) in (1u64..).zip(rounds) {
        let (number, time) = (
            number.to_string(),
            round.time.map(|time| time.to_string()).unwrap_or_default(),
        );
        if round.messages.is_empty() {
            out.write_record([&*number, &time, "", "", "", ""])?;
        }
        let mut seen = HashSet::new();
        for message in &round.messages {
            let (sender, tx) = (
                table::as_text(message.sender.as_str()),
                message.tx.map(|tx| tx.to_string()).unwrap_or_default(),
            );
            let receivers: HashSet<_> = message.receptions.iter().map(|r| &r.receiver).collect();
            let is_new = seen.insert((&message.sender, message.tx));
            if !is_new || receivers.is_empty() || receivers.len() < message.receptions.len() {
                out.write_record([&*number, &time, &sender, &tx, "", ""])?;
            }
            for reception in &message.receptions {
                let receiver = table::as_text(reception.receiver.as_str());
                out.write_record([
                    &*number,
                    &time,
                    &sender,
                    &tx,
                    &receiver,
                    &reception.rx.to_string(),
                ])?;
            }
        }
    }
    out.flush()
}
