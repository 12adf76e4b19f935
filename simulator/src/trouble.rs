//! The kinds of trouble that users of UWB boards meet.

use serde::{Deserialize, Serialize};

use crate::{Blocking, Event, PlaceBias, Role, Scene};

/// A fault, or a hard case. Where it needs boards it takes the first ones, or adds its own.
// Its place in the list seeds its random draws, so a new one goes at the end.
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
    /// Moving boards sleep between rounds, and their counters restart for each.
    SleepingTags,
    /// Every crystal is trimmed up or down by 1.5 ppm every 3 s.
    TrimSteps,
    /// Halfway, the second board stamps one reception 20 ms late.
    LateStamp,
    /// Halfway, the second board's links read 5 m short for 0.3 s.
    ShortRanges,
    /// Each link of a moving board is blocked for a fifth of the time, for seconds on end.
    BlockedSpells,
    /// Each link has a lasting error of 8 cm that changes over 2 m.
    PlaceBias,
    /// A further still board, `ear`, only listens.
    Listener,
    /// The still boards are surveyed and only listen. A surveyed `reference` and all tags blink.
    ListeningAnchors,
    /// As `ListeningAnchors`, and the first board's crystal drives all that listen.
    WiredClocks,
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
            Trouble::SleepingTags => self.boards.iter_mut().for_each(|b| b.sleeps = b.moves()),
            Trouble::TrimSteps => self.trim_in_steps(duration_s, &mut rng),
            Trouble::LateStamp => self.events.push((halfway_s, 1, Event::LateStamp(0.02))),
            Trouble::ShortRanges => self.events.extend([
                (halfway_s, 1, Event::Misread(-5.0)),
                (halfway_s + 0.3, 1, Event::Misread(0.0)),
            ]),
            Trouble::BlockedSpells => self.blocking = Some(Blocking::new(0.2)),
            Trouble::PlaceBias => self.place_bias = Some(PlaceBias::new(0.08, 2.0)),
            Trouble::Listener => self.add_board("ear", somewhere()).role = Role::Listener,
            Trouble::ListeningAnchors => self.only_listen(somewhere(), None),
            Trouble::WiredClocks => self.only_listen(somewhere(), Some(0)),
        }
    }

    /// Firmware that holds a rate by trimming steps to and fro, each board at its own moments.
    fn trim_in_steps(&mut self, duration_s: f64, rng: &mut fastrand::Rng) {
        for board in 0..self.boards.len() {
            let mut time_s = 3.0 * rng.f64();
            let mut step_ppm = if rng.bool() { 1.5 } else { -1.5 };
            while time_s < duration_s {
                self.events.push((time_s, board, Event::Trim(step_ppm)));
                (time_s, step_ppm) = (time_s + 3.0, -step_ppm);
            }
        }
    }

    fn only_listen(&mut self, reference: [f64; 3], wired_to: Option<usize>) {
        self.schedule = crate::Schedule::Broadcast;
        for index in 0..self.boards.len() {
            let board = &mut self.boards[index];
            if board.moves() {
                board.role = Role::Blinker;
            } else {
                (board.role, board.wired_to) = (Role::Listener, wired_to);
                self.survey(index);
            }
        }
        self.add_board("reference", reference).role = Role::Blinker;
        self.survey(self.boards.len() - 1);
    }
}
