//! Which slot a board sends in.
//!
//! A board cannot hear a collision of its own frame. It learns of one from its neighbours' frames,
//! which then list another board in its slot, or keep leaving it out.

use core::ops::Range;

use fastrand::Rng;
use heapless::Vec;

use crate::{
    SLOTS,
    frame::{Frame, Id},
};

/// A slot counts as taken for this many rounds after its last sign, which bridges lost frames.
const TAKEN_ROUNDS: u8 = 5;
/// How long a board listens before it takes a slot. Boards that start together draw apart.
const LISTENING_ROUNDS: Range<u8> = 3..12;
/// How often in a row a board may be left out before it moves. At a loss of 30 %, six in a row
/// come by chance once in 1,400 times.
const PATIENCE_ROUNDS: Range<u8> = 6..11;
/// A neighbour that is heard but cannot hear is no reason to keep moving. It gets up to this many
/// times the patience.
const MOST_LENIENCY: u8 = 16;
const FORGET_ROUNDS: u8 = 50;
const MAX_NEIGHBOURS: usize = 2 * SLOTS as usize;

struct Neighbour {
    id: Id,
    silent_rounds: u8,
    /// Its frames in a row that did not list us.
    omissions: u8,
    leniency: u8,
}

pub(crate) struct Slots {
    id: Id,
    own: Option<u8>,
    /// For each slot, the rounds for which it still counts as taken.
    taken: [u8; SLOTS as usize],
    neighbours: Vec<Neighbour, MAX_NEIGHBOURS>,
    listening_rounds: u8,
    patience_rounds: u8,
    /// Rounds since any neighbour listed us. Two boards alone in one slot notice only this.
    unlisted_rounds: u8,
    is_contested: bool,
    rng: Rng,
}

impl Slots {
    pub fn new(id: Id, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            id,
            own: None,
            taken: [0; SLOTS as usize],
            neighbours: Vec::new(),
            listening_rounds: rng.u8(LISTENING_ROUNDS),
            patience_rounds: PATIENCE_ROUNDS.start,
            unlisted_rounds: 0,
            is_contested: false,
            rng,
        }
    }

    pub fn own(&self) -> Option<u8> {
        self.own
    }

    pub fn neighbour_count(&self) -> usize {
        self.neighbours.len()
    }

    /// Notes a frame of a board that is in step with us.
    pub fn hear(&mut self, frame: &Frame) {
        let listed = frame
            .entries
            .iter()
            .map(|entry| (entry.name.sender, entry.slot));
        let mut lists_us = false;
        for (id, slot) in listed.chain([(frame.name.sender, frame.slot)]) {
            if id == self.id {
                lists_us = true;
            } else {
                self.taken[usize::from(slot)] = TAKEN_ROUNDS;
                self.is_contested |= self.own == Some(slot);
            }
        }
        if lists_us {
            self.unlisted_rounds = 0;
        }
        if let Some(neighbour) = self.neighbour(frame.name.sender) {
            neighbour.silent_rounds = 0;
            neighbour.omissions = if lists_us {
                0
            } else {
                neighbour.omissions.saturating_add(1)
            };
        }
    }

    /// Takes, keeps or changes the slot for the next round.
    pub fn end_round(&mut self) {
        self.unlisted_rounds = self.unlisted_rounds.saturating_add(1);
        self.listening_rounds = self.listening_rounds.saturating_sub(1);
        let must_choose = match self.own {
            Some(_) => self.is_contested || self.has_lost_patience(),
            None => self.listening_rounds == 0,
        };
        if must_choose {
            self.choose();
        }
        self.taken = self.taken.map(|rounds| rounds.saturating_sub(1));
        self.neighbours.retain_mut(|neighbour| {
            neighbour.silent_rounds += 1;
            neighbour.silent_rounds < FORGET_ROUNDS
        });
    }

    fn neighbour(&mut self, id: Id) -> Option<&mut Neighbour> {
        if self.neighbours.iter().all(|known| known.id != id) {
            let new = Neighbour {
                id,
                silent_rounds: 0,
                omissions: 0,
                leniency: 1,
            };
            self.neighbours.push(new).ok()?;
        }
        self.neighbours.iter_mut().find(|known| known.id == id)
    }

    fn has_lost_patience(&mut self) -> bool {
        let mut is_lost = self.unlisted_rounds > self.patience_rounds;
        for neighbour in &mut self.neighbours {
            if neighbour.omissions >= self.patience_rounds * neighbour.leniency {
                neighbour.leniency = MOST_LENIENCY.min(2 * neighbour.leniency);
                is_lost = true;
            }
        }
        is_lost
    }

    /// With no slot free, the board stays silent and looks again later.
    fn choose(&mut self) {
        let is_free = |&slot: &u8| self.taken[usize::from(slot)] == 0 && self.own != Some(slot);
        let free: Vec<u8, { SLOTS as usize }> = (0..SLOTS).filter(is_free).collect();
        self.own = self.rng.choice(free.iter().copied());
        self.listening_rounds = self.rng.u8(LISTENING_ROUNDS);
        self.patience_rounds = self.rng.u8(PATIENCE_ROUNDS);
        (self.unlisted_rounds, self.is_contested) = (0, false);
        self.neighbours
            .iter_mut()
            .for_each(|neighbour| neighbour.omissions = 0);
    }
}
