//! The kinds of trouble that users of UWB boards meet.

use serde::{Deserialize, Serialize};

use crate::{Event, Role, Scene};

/// A fault, or a hard case. Where it needs boards it takes the first ones, or adds its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Trouble {
    /// The counters have 32 bits, and the description says so.
    ShortCounters,
    /// The counters have 32 bits, and the description does not say so.
    UndeclaredShortCounters,
    /// The first four boards are anchors at one height above all others.
    CeilingAnchors,
    /// The first five boards are anchors, and the first two have each other's position.
    SwappedAnchors,
    /// The stamps hold a DW1000's whole antenna delay, 154 m, which is not stated.
    RawDelay,
    /// The link between the first two boards reads 2 m long.
    BlockedLink,
    /// The second board falls silent halfway.
    SilentBoard,
    /// The second board restarts halfway.
    Restart,
    /// The second board is moved by 2 m halfway.
    MovedBoard,
    /// One reception in a hundred is tens of metres early.
    EarlyArrivals,
    /// A further board, `flip`, hears only as many boards as there are dimensions.
    FlippingNode,
    /// Rounds come out of order, and some twice.
    Shuffled,
    /// Halfway, nothing is recorded for 40 s, which is over two wraps.
    LongSilence,
    /// Two further still boards: `ear` only listens, and `blink` only sends.
    PassiveTags,
    /// A further board has the second one's id.
    SharedId,
    /// Every crystal drifts by up to 3 ppm as it warms.
    WarmUp,
}

impl Scene {
    /// Adds trouble to a scene that will run for `duration_s`. It needs two boards to act on.
    pub fn add(&mut self, trouble: Trouble, duration_s: f64) {
        let (n, halfway_s, mut rng) = (
            self.boards.len(),
            duration_s / 2.0,
            self.random(100 + trouble as u64),
        );
        if n < 2 {
            return;
        }
        let [low, high] = self.bounds();
        let mut somewhere =
            || [0, 1, 2].map(|axis| low[axis] + (high[axis] - low[axis]) * (0.2 + 0.6 * rng.f64()));
        match trouble {
            Trouble::ShortCounters => (self.counter_bits, self.description.counter_bits) = (32, 32),
            Trouble::UndeclaredShortCounters => self.counter_bits = 32,
            Trouble::CeilingAnchors => {
                for board in 0..n.min(4) {
                    self.boards[board].position[2] = if self.description.dimensions == 3 {
                        high[2] + 2.0
                    } else {
                        0.0
                    };
                    self.survey(board);
                }
            }
            Trouble::SwappedAnchors => {
                (0..5).for_each(|board| self.survey(board));
                let first = self.describe(0).position.take();
                self.describe(0).position =
                    std::mem::replace(&mut self.describe(1).position, first);
            }
            Trouble::RawDelay => {
                self.boards
                    .iter_mut()
                    .for_each(|board| board.antenna_delay_ns += 515.7);
                self.description.antenna_delay_ns = None;
            }
            Trouble::BlockedLink => drop(self.excess_m.insert([0, 1], 2.0)),
            Trouble::SilentBoard => self.events.push((halfway_s, 1, Event::SwitchOff)),
            Trouble::Restart => self.events.push((halfway_s, 1, Event::Restart)),
            Trouble::MovedBoard => {
                let [x, y, z] = self.boards[1].position;
                self.events
                    .push((halfway_s, 1, Event::Move([x + 1.6, y - 1.2, z])));
            }
            Trouble::EarlyArrivals => self.gross_errors = 0.01,
            Trouble::FlippingNode => {
                self.add_board("flip", somewhere());
                self.excess_m.extend(
                    (self.description.dimensions..n).map(|other| ([other, n], f64::INFINITY)),
                );
            }
            Trouble::Shuffled => self.shuffled = true,
            Trouble::LongSilence => self.pause_s = Some((halfway_s, 40.0)),
            Trouble::PassiveTags => {
                self.add_board("ear", somewhere()).role = Role::Listener;
                self.add_board("blink", somewhere()).role = Role::Blinker;
            }
            Trouble::SharedId => {
                let id = self.boards[1].id.clone();
                self.add_board(id.as_str(), somewhere());
            }
            Trouble::WarmUp => self
                .events
                .extend((0..n).map(|board| (0.0, board, Event::WarmUp(-3.0 * rng.f64())))),
        }
    }
}
