//! What is simulated. Boards are named by their place in [`Scene::boards`].

use std::collections::BTreeMap;

use chronoloc_api::{Network, NodeDescription, NodeId};
use fastrand::Rng;
use jiff::Timestamp;

use crate::{Blocking, Flaw, Path, PlaceBias, Polling, random};

/// The floor of [`Scene::hall`].
pub(crate) const HALL_M: [f64; 2] = [20.0, 14.0];

/// Boards, radios and what befalls them, with what their user knows of it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scene {
    /// Decides the noise, the loss and the clocks' wander.
    pub seed: u64,
    /// The boards. Two may share an id.
    pub boards: Vec<Board>,
    /// The things that carry several of the boards.
    pub bodies: Vec<Body>,
    /// What the user states. Only its `dimensions` and `tick_hz` bind the simulation.
    pub description: Network,
    /// Who sends when.
    pub schedule: Schedule,
    /// Who ranges with whom, where tags poll.
    pub polling: Polling,
    /// From one round's start to the next.
    pub round_s: f64,
    /// From one message to the next, or less if the round would not hold them all.
    pub slot_s: f64,
    /// The gateway's clock at the first round. Without one, rounds have no `time`.
    pub start: Option<Timestamp>,
    /// The counters' true width.
    pub counter_bits: u32,
    /// One reception's standard deviation.
    pub noise_m: f64,
    /// The standard deviation of each link's lasting error.
    pub link_bias_m: f64,
    /// How far a clock's rate walks in a second, one sigma.
    pub wander_ppb: f64,
    /// The share of receptions that are lost.
    pub loss: f64,
    /// The share of receptions that come 5 to 100 m early.
    pub gross_errors: f64,
    /// Boards further apart do not hear each other.
    pub reach_m: f64,
    /// What walls add to a link, lower board first. Infinity cuts it.
    pub excess_m: BTreeMap<[usize; 2], f64>,
    /// What blocks the links of moving boards for a while.
    pub blocking: Option<Blocking>,
    /// A further lasting error of each link, which varies with place.
    pub place_bias: Option<PlaceBias>,
    /// Each with its time in seconds and its board.
    pub events: Vec<(f64, usize, Event)>,
    /// When the gateway records nothing, and for how many seconds.
    pub pause_s: Option<(f64, f64)>,
    /// The seconds by which the rounds' times fall behind in each second.
    pub logger_lag: f64,
    /// When the logger stalls, and for how many seconds. It gives the rounds that queue late times.
    pub logger_stall_s: Option<(f64, f64)>,
    /// Whether [`Scene::rounds`] gives them out of order, and some twice.
    pub shuffled: bool,
}

/// One radio.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Board {
    /// The name that it reports.
    pub id: NodeId,
    /// Where it stands, or the centre of its path.
    pub position: [f64; 3],
    /// The half-axes in x and y of its elliptical path, and the seconds for one lap.
    pub lap: Option<([f64; 2], f64)>,
    /// What it follows, in place of `position` and `lap`.
    pub path: Option<Path>,
    /// Its place in the frame of the body that follows `path`.
    pub offset_m: [f64; 3],
    /// Whether it sends and listens.
    pub role: Role,
    /// How much faster than true time it runs at the start.
    pub skew_ppm: f64,
    /// Its counter at the start.
    pub start_ticks: u64,
    /// A link reads long by the mean of its ends' delays.
    pub antenna_delay_ns: f64,
    /// Whether it sleeps between rounds, so that its counter starts afresh for each.
    pub sleeps: bool,
    /// The board whose crystal drives its counter, by cable.
    pub wired_to: Option<usize>,
    /// What its firmware gets wrong.
    pub flaw: Option<Flaw>,
    /// The coordinates that it reports in each round's `positions`, right or wrong.
    pub stored_position: Option<[f64; 3]>,
}

/// What a board does on the air.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It sends and listens, and reports all its stamps.
    Full,
    /// It never sends.
    Listener,
    /// It sends, and reports nothing.
    Blinker,
    /// It keeps its stamps to itself, and reports the ranges of [`Scene::polling`] under any schedule.
    Ranger,
}

/// Who sends when.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Schedule {
    /// Each board sends once a round, and all in reach listen.
    Broadcast,
    /// Each pair in reach exchanges a poll, an answer and a final message, which no one else hears.
    TwoWay,
    /// Moving boards poll still ones, as [`Scene::polling`] says. Only listeners overhear them.
    Polling,
}

/// Something that befalls one board.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// It neither sends nor hears from now on.
    SwitchOff,
    /// It works again, with its counter unbroken.
    SwitchOn,
    /// Its counter starts again from zero.
    Restart,
    /// It is put down at this position.
    Move([f64; 3]),
    /// Its rate drifts by this many ppm in all, with a time constant of 30 s.
    WarmUp(f64),
    /// Its rate steps by this many ppm.
    Trim(f64),
    /// Its next reception is stamped this many seconds late.
    LateStamp(f64),
    /// All its links read this many metres long from now on, or short if negative.
    Misread(f64),
}

/// An upright thing that carries several tags.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Body {
    /// Its name in the description.
    pub id: NodeId,
    /// The path of its origin.
    pub path: Path,
}

impl Board {
    /// A still board with ideal antennas, a skew within ±20 ppm and a random counter.
    fn new(id: NodeId, position: [f64; 3], rng: &mut Rng) -> Self {
        Self {
            id,
            position,
            lap: None,
            path: None,
            offset_m: [0.0; 3],
            role: Role::Full,
            skew_ppm: 40.0 * rng.f64() - 20.0,
            start_ticks: rng.u64(..1 << 40),
            antenna_delay_ns: 0.0,
            sleeps: false,
            wired_to: None,
            flaw: None,
            stored_position: None,
        }
    }

    /// Whether it has a lap or a path.
    pub fn moves(&self) -> bool {
        self.lap.is_some() || self.path.is_some()
    }
}

impl Scene {
    /// Ideal radios at `positions`, named A, B, C… or, if there are many, N001, N002…
    ///
    /// They broadcast every 100 ms in 2 ms slots, with 3 cm noise and 5 ppb/√s wander, and all hear
    /// all. The description states only the dimensions and that the radios are ideal.
    pub fn new(seed: u64, dimensions: usize, positions: &[[f64; 3]]) -> Self {
        let mut description = Network::default();
        description.dimensions = dimensions.clamp(2, 3);
        (description.antenna_delay_ns, description.link_bias_m) = (Some(0.0), 0.0);
        let mut scene = Self {
            seed,
            boards: Vec::new(),
            bodies: Vec::new(),
            description,
            schedule: Schedule::Broadcast,
            polling: Polling::default(),
            round_s: 0.1,
            slot_s: 0.002,
            start: Timestamp::from_second(1_767_225_600).ok(),
            counter_bits: 40,
            noise_m: 0.03,
            link_bias_m: 0.0,
            wander_ppb: 5.0,
            loss: 0.0,
            gross_errors: 0.0,
            reach_m: f64::INFINITY,
            excess_m: BTreeMap::new(),
            events: Vec::new(),
            blocking: None,
            place_bias: None,
            pause_s: None,
            logger_lag: 0.0,
            logger_stall_s: None,
            shuffled: false,
        };
        let digits = positions.len().to_string().len().max(3);
        for (index, &position) in positions.iter().enumerate() {
            let name = if positions.len() <= 26 {
                char::from(b'A' + index as u8).to_string()
            } else {
                format!("N{:0digits$}", index + 1)
            };
            scene.add_board(&name, position);
        }
        scene
    }

    /// Adds a still board with a skew within ±20 ppm, and returns it for changes.
    /// A name that is no valid id becomes a number.
    pub fn add_board(&mut self, name: &str, mut position: [f64; 3]) -> &mut Board {
        let index = self.boards.len();
        if self.description.dimensions == 2 {
            position[2] = 0.0;
        }
        let id = NodeId::new(name).unwrap_or_else(|_| NodeId::from(index as u64));
        self.boards.push(Board::new(
            id,
            position,
            &mut self.random(1000 + index as u64),
        ));
        &mut self.boards[index]
    }

    /// Adds a board that laps the middle of the others at walking pace, 1 m up, and describes it as
    /// mobile. Each further one takes another path.
    pub fn add_tag(&mut self, name: &str, role: Role) {
        let (mut rng, [low, high]) = (self.random(2000 + self.boards.len() as u64), self.bounds());
        let centre =
            [0, 1].map(|axis| low[axis] + (high[axis] - low[axis]) * (0.4 + 0.2 * rng.f64()));
        let axes = [0, 1].map(|axis| (high[axis] - low[axis]) * (0.15 + 0.15 * rng.f64()));
        let tag = self.add_board(name, [centre[0], centre[1], 1.0]);
        (tag.role, tag.lap) = (
            role,
            Some((axes, std::f64::consts::PI * (axes[0] + axes[1]).max(1.0))),
        );
        self.describe(self.boards.len() - 1).mobile = true;
    }

    /// States the board's true position, which makes it an anchor.
    pub fn survey(&mut self, board: usize) {
        if let Some(position) = self
            .boards
            .get(board)
            .map(|board| board.position[..self.description.dimensions.min(3)].to_vec())
        {
            self.describe(board).position = Some(position);
        }
    }

    /// Takes the anchors' positions out of the description, and stores them in the boards.
    pub fn store_positions(&mut self) {
        for board in &mut self.boards {
            let node = self.description.nodes.get_mut(&board.id);
            if let Some(stated) = node.and_then(|node| node.position.take()) {
                board.stored_position = Some([0, 1, 2].map(|k| *stated.get(k).unwrap_or(&0.0)));
            }
        }
        let unstated = NodeDescription::default();
        self.description.nodes.retain(|_, node| *node != unstated);
    }

    /// Gives the radios the lasting errors of real ones, and leaves them to be estimated.
    pub fn make_realistic(&mut self, shared_delay_ns: f64) {
        let mut rng = self.random(3);
        self.boards.iter_mut().for_each(|board| {
            board.antenna_delay_ns = shared_delay_ns + 0.3 * crate::gaussian(&mut rng)
        });
        (self.link_bias_m, self.gross_errors, self.loss) = (0.06, 0.005, 0.05);
        self.description.antenna_delay_ns = None;
        self.description.link_bias_m = Network::default().link_bias_m;
    }

    pub(crate) fn describe(&mut self, board: usize) -> &mut NodeDescription {
        self.description
            .nodes
            .entry(self.boards[board].id.clone())
            .or_default()
    }

    /// The box round the still boards.
    pub(crate) fn bounds(&self) -> [[f64; 3]; 2] {
        let along = |axis: usize| {
            self.boards
                .iter()
                .filter(|board| !board.moves())
                .map(move |board| board.position[axis])
        };
        [f64::min, f64::max]
            .map(|pick| [0, 1, 2].map(|axis| along(axis).reduce(pick).unwrap_or(0.0)))
    }

    pub(crate) fn random(&self, purpose: u64) -> Rng {
        random(self.seed, purpose)
    }
}
