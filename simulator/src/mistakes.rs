//! Descriptions as people mistype them, and stamps as firmware and loggers get them wrong.

use chronoloc_api::NodeId;
use serde::{Deserialize, Serialize};

use crate::{Flaw, Scene};

const FOOT_M: f64 = 0.3048;
/// Boards are numbered from here, where decimal and hexadecimal ids look nothing alike.
const FIRST_NUMBER: u64 = 0x81;

/// Something that a user or their firmware gets wrong. Where it needs one board it takes the third.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Mistake {
    /// The stated lengths are in millimetres.
    Millimetres,
    /// The stated lengths are in centimetres.
    Centimetres,
    /// The stated lengths are in feet.
    Feet,
    /// In 3D, the third board's height is stated in centimetres.
    MistypedHeight,
    /// The third board is surveyed, and its x is 3 m off.
    MistypedCoordinate,
    /// The boards report 129, 130…, and are described as 0x81, 0x82…
    HexIds,
    /// The boards are described in lower case.
    LowerCaseIds,
    /// No board is described as mobile, and no body is described.
    UndeclaredMovers,
    /// All boards have [`Flaw::Signed`].
    SignedStamps,
    /// All boards have [`Flaw::Reversed`].
    ReversedStamps,
    /// All boards have [`Flaw::Float`].
    FloatStamps,
    /// The third board has [`Flaw::Zero`].
    ZeroStamps,
    /// All boards have [`Flaw::KeepsLowBits`].
    SendKeepsLowBits,
    /// All boards have [`Flaw::LacksAntennaDelay`].
    SendLacksAntennaDelay,
    /// The counters have 32 bits, as described, and the rounds have no times.
    ShortCountersWithoutTimes,
    /// The logger falls behind by 50 ms in each second.
    LoggerLag,
    /// Halfway, the logger stalls for 2 s.
    LoggerStall,
}

impl Scene {
    /// Makes a mistake in a scene that is fully described, and will run for `duration_s`. It needs
    /// three boards to act on.
    pub fn make(&mut self, mistake: Mistake, duration_s: f64) {
        if self.boards.len() < 3 {
            return;
        }
        match mistake {
            Mistake::Millimetres => self.restate_in(1e-3),
            Mistake::Centimetres => self.restate_in(1e-2),
            Mistake::Feet => self.restate_in(FOOT_M),
            Mistake::MistypedHeight => self.mistype_height(),
            Mistake::MistypedCoordinate => {
                self.survey(2);
                self.describe(2)
                    .position
                    .iter_mut()
                    .for_each(|p| p[0] += 3.0);
            }
            Mistake::HexIds => self.rename(|index, _| {
                let number = FIRST_NUMBER + index as u64;
                [number.to_string(), format!("{number:#x}")]
            }),
            Mistake::LowerCaseIds => self.rename(|_, id| [id.into(), id.to_lowercase()]),
            Mistake::UndeclaredMovers => {
                self.description.bodies.clear();
                self.description.nodes.retain(|_, node| !node.mobile);
            }
            Mistake::SignedStamps => self.flaw_all(Flaw::Signed),
            Mistake::ReversedStamps => self.flaw_all(Flaw::Reversed),
            Mistake::FloatStamps => self.flaw_all(Flaw::Float),
            Mistake::ZeroStamps => self.boards[2].flaw = Some(Flaw::Zero),
            Mistake::SendKeepsLowBits => self.flaw_all(Flaw::KeepsLowBits),
            Mistake::SendLacksAntennaDelay => self.flaw_all(Flaw::LacksAntennaDelay),
            Mistake::ShortCountersWithoutTimes => {
                (self.counter_bits, self.description.counter_bits) = (32, 32);
                self.start = None;
            }
            Mistake::LoggerLag => self.logger_lag = 0.05,
            Mistake::LoggerStall => self.logger_stall_s = Some((duration_s / 2.0, 2.0)),
        }
    }

    fn restate_in(&mut self, unit_m: f64) {
        let network = &mut self.description;
        let nodes = network.nodes.values_mut().flat_map(|node| {
            let position = node.position.iter_mut().flatten();
            position
                .chain(&mut node.height)
                .chain(node.height_range.iter_mut().flatten())
        });
        let tapes = network.distances.iter_mut().map(|tape| &mut tape.m);
        let bodies = network.bodies.values_mut();
        let places = bodies.flat_map(|body| body.tags.values_mut().flatten());
        for length in nodes.chain(tapes).chain(places) {
            *length /= unit_m;
        }
    }

    fn mistype_height(&mut self) {
        if self.description.dimensions == 3 {
            let height_cm = 100.0 * self.boards[2].position[2];
            let node = self.describe(2);
            match node.position.as_mut().and_then(|place| place.get_mut(2)) {
                Some(z) => *z = height_cm,
                None => node.height = Some(height_cm),
            }
        }
    }

    /// `names` gives what each still board reports, and what it is described as.
    fn rename(&mut self, names: impl Fn(usize, &str) -> [String; 2]) {
        for (index, board) in self.boards.iter_mut().enumerate() {
            let ids = names(index, board.id.as_str()).map(|name| NodeId::new(&name));
            if let (false, [Ok(reported), Ok(described)]) = (board.moves(), ids) {
                let nodes = &mut self.description.nodes;
                if let Some(node) = nodes.remove(&board.id) {
                    nodes.insert(described, node);
                }
                board.id = reported;
            }
        }
    }

    fn flaw_all(&mut self, flaw: Flaw) {
        for board in &mut self.boards {
            board.flaw = Some(flaw);
        }
    }
}
