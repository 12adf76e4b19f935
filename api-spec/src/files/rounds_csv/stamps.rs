//! The rows that hold receptions.
//!
//! Rows with the same `sender` and `tx` make a message. A row with no `receiver` starts a message
//! outright, which lets any round be written down.

use std::collections::HashMap;

use super::{Row, optional};
use crate::{
    Message, NodeId, Reception, Round,
    files::table::{self, plain},
    spelling,
};

/// A round, a sender and its `tx`.
type Key = (usize, NodeId, Option<u64>);

/// What joining rows into messages must remember.
#[derive(Default)]
pub(super) struct Stamps {
    /// The newest message for each round, sender and `tx`, and whether a row started it outright.
    messages: HashMap<Key, (usize, bool)>,
    roundings: [Rounding; 2],
}

/// The cells of one row.
pub(super) struct Cells<'a> {
    sender: &'a str,
    tx: Option<u64>,
    receiver: &'a str,
    rx: Option<u64>,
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

impl<'a> Cells<'a> {
    pub fn read(row: Row<'a>, [sender, tx, receiver, rx]: [usize; 4]) -> Result<Self, String> {
        let ticks = |index, name| {
            let parsed = optional(row.cell(index)?).map(spelling::ticks).transpose();
            parsed.map_err(|cause| format!("{name}: {cause}"))
        };
        Ok(Self {
            tx: ticks(tx, "tx")?,
            rx: ticks(rx, "rx")?,
            sender: row.cell(sender)?,
            receiver: row.cell(receiver)?,
        })
    }

    fn has_no_reception(&self) -> bool {
        plain(self.receiver).is_empty() && self.rx.is_none()
    }

    pub fn are_empty(&self) -> bool {
        self.has_no_reception() && plain(self.sender).is_empty() && self.tx.is_none()
    }
}

impl Stamps {
    /// Adds a row to `round`, which is the file's round number `index`.
    pub fn add(&mut self, cells: &Cells, index: usize, round: &mut Round) -> Result<(), String> {
        let key = (index, table::node(cells.sender, "sender")?, cells.tx);
        if cells.has_no_reception() {
            self.start_message(key, true, &mut round.messages);
            return Ok(());
        }
        let reception = Reception::new(
            table::node(cells.receiver, "receiver")?,
            cells.rx.ok_or("rx: the cell is empty")?,
        );
        self.check_rounding(reception.rx)?;
        self.add_reception(key, reception, &mut round.messages);
        Ok(())
    }

    /// Forgets all rounds but number `index`, which becomes number 0.
    pub fn keep_only(&mut self, index: usize) {
        let messages = std::mem::take(&mut self.messages).into_iter();
        let kept = messages.filter(|((round, ..), _)| *round == index);
        self.messages = kept
            .map(|((_, sender, tx), message)| ((0, sender, tx), message))
            .collect();
    }

    fn start_message(&mut self, key: Key, outright: bool, messages: &mut Vec<Message>) -> usize {
        messages.push(Message::new(key.1.clone(), key.2, Vec::new()));
        self.messages.insert(key, (messages.len() - 1, outright));
        messages.len() - 1
    }

    fn add_reception(&mut self, key: Key, reception: Reception, messages: &mut Vec<Message>) {
        let mut message = self.messages.get(&key).copied();
        if let Some((index, false)) = message {
            // Bounded, so that a huge message costs no square time.
            let mut known = messages[index].receptions.iter().rev().take(256);
            match known.find(|known| known.receiver == reception.receiver) {
                Some(known) if known.rx == reception.rx => return,
                // With no `tx`, a receiver that comes again marks the sender's next blink.
                Some(_) if key.2.is_none() => message = None,
                _ => {}
            }
        }
        let index = match message {
            Some((index, _)) => index,
            None => self.start_message(key, false, messages),
        };
        messages[index].receptions.push(reception);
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
