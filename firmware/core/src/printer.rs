//! Gathers the stamps of a round, and prints them as `lines` once the next round has brought the
//! last of them.
//!
//! A round of n boards is n² lines, so above five boards the port cannot carry every round. Whole
//! rounds are then left out, which costs no accuracy: a round's frames stay 2 ms apart.

use heapless::Vec;

use crate::{BAUD, Id, Output, ROUND_MS, SLOTS, frame::Name};

/// What the port sends in a round, at ten bits a byte.
const ROUND_BYTES: usize = BAUD / 10 * ROUND_MS as usize / 1_000;
/// The longest RX line.
const LINE_BYTES: usize = 38;
const MAX_STAMPS: usize = SLOTS as usize;
/// Boards that only our neighbours hear have frames too.
const MAX_MESSAGES: usize = SLOTS as usize + 4;

struct Message {
    name: Name,
    /// When it was sent, roughly, on our clock.
    at: i64,
    /// Each board's stamp of it. The sender's is the TX stamp.
    stamps: Vec<(Id, u64), MAX_STAMPS>,
}

struct Table {
    from: i64,
    is_wanted: bool,
    messages: Vec<Message, MAX_MESSAGES>,
}

pub(crate) struct Printer {
    /// The last round, and the present one.
    tables: [Table; 2],
}

impl Printer {
    pub fn new(now: i64) -> Self {
        let table = |_| Table {
            from: now,
            is_wanted: false,
            messages: Vec::new(),
        };
        Self {
            tables: core::array::from_fn(table),
        }
    }

    /// Notes that `board` stamped the frame `name`, which was sent near `at`.
    pub fn note(&mut self, name: Name, at: i64, board: Id, stamp: u64) {
        let table = self.tables.iter_mut().rfind(|table| at >= table.from);
        let Some(Table {
            messages,
            is_wanted: true,
            ..
        }) = table
        else {
            return;
        };
        // What finds no room is left out, as if the radio had missed it.
        if messages.iter().all(|message| message.name != name) {
            let _ = messages.push(Message {
                name,
                at,
                stamps: Vec::new(),
            });
        }
        if let Some(message) = messages.iter_mut().find(|message| message.name == name) {
            let _ = message.stamps.push((board, stamp));
        }
    }

    /// Prints the last round. The next is gathered if the port will be free when its turn comes,
    /// which is two rounds from now.
    pub fn end_round(&mut self, now: i64, output: &mut Output) {
        self.tables.swap(0, 1);
        let [last, next] = &mut self.tables;
        next.messages.sort_unstable_by_key(|message| message.at);
        next.messages
            .iter()
            .for_each(|message| message.print(output));
        next.messages.clear();
        let lines = last.messages.len() * last.messages.len();
        next.is_wanted = output.waiting_bytes() + lines * LINE_BYTES <= 2 * ROUND_BYTES;
        next.from = now;
    }
}

impl Message {
    fn print(&self, output: &mut Output) {
        let Name { sender, sequence } = self.name;
        if self.stamps.iter().all(|&(board, _)| board == sender) {
            return;
        }
        for &(board, stamp) in &self.stamps {
            if board == sender {
                output.event(format_args!("TX,{sender},{sequence},{stamp}"));
            } else {
                output.event(format_args!("RX,{board},{sender},{sequence},{stamp}"));
            }
        }
    }
}
