//! How tags and bodies move about a site.

use chronoloc_api::{BodyDescription, NodeId};
use fastrand::Rng;

use crate::{Board, Body, Path, Scene, distance_m, scene::HALL_M};

/// A random path repeats after this many stops, which is half an hour's walk in a hall.
const STOPS: usize = 240;
/// A sharp turn is one of over 120°.
const SHARP_COSINE: f64 = -0.5;
/// How long something that leaves stays away, which is over a wrap of 40 bits.
const AWAY_S: f64 = 20.0;

/// The shape of a random path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Style {
    /// It never moves.
    Parked,
    /// It waits 1 to 5 s at each of its random points.
    StopAndGo,
    /// It passes random points without stopping.
    Waypoints,
    /// It zigzags, turning by over 120° at each point.
    SharpTurns,
    /// After every third point it goes beyond [`Scene::reach_m`] for 20 s, and returns elsewhere.
    LeavesAndReturns,
}

/// A way to move.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Motion {
    /// The shape of the path.
    pub style: Style,
    /// The speed on a leg that is long enough to reach it.
    pub speed_m_s: f64,
    /// The acceleration in every turn, start and stop.
    pub acceleration_m_s2: f64,
    /// The lowest and highest z, in 3D.
    pub height_m: [f64; 2],
}

impl Motion {
    /// Someone who carries a tag, and raises and lowers it.
    pub const WALK: Self = Self::new(Style::Waypoints, 1.2, 1.5).between(0.5, 2.0);
    /// A wheeled robot.
    pub const CART: Self = Self::new(Style::StopAndGo, 1.0, 1.0);
    /// A racing drone that turns at 3 g.
    pub const DRONE: Self = Self::new(Style::SharpTurns, 10.0, 29.4).between(0.8, 3.0);

    /// A level motion, 1 m up.
    pub const fn new(style: Style, speed_m_s: f64, acceleration_m_s2: f64) -> Self {
        Self {
            style,
            speed_m_s,
            acceleration_m_s2,
            height_m: [1.0; 2],
        }
    }

    /// The same motion, with changes of height.
    pub const fn between(mut self, lowest_m: f64, highest_m: f64) -> Self {
        self.height_m = [lowest_m, highest_m];
        self
    }

    /// A random path within `area`, whose heights are the area's.
    pub(crate) fn path(&self, area: [[f64; 3]; 2], reach_m: f64, rng: &mut Rng) -> Path {
        let mut stops = vec![(somewhere(area, rng), 0.0)];
        if self.style == Style::Parked {
            return Path::parked(stops[0].0, std::f64::consts::TAU * rng.f64());
        }
        while stops.len() < STOPS {
            stops.push(match self.style {
                Style::LeavesAndReturns if stops.len() % 4 == 3 && reach_m.is_finite() => {
                    (beyond(area, reach_m, rng), AWAY_S)
                }
                Style::StopAndGo => (self.next_point(&stops, area, rng), 1.0 + 4.0 * rng.f64()),
                _ => (self.next_point(&stops, area, rng), 0.0),
            });
        }
        Path::through(&stops, self.speed_m_s, self.acceleration_m_s2)
    }

    /// A point at least a quarter of the area's diagonal on, so that there is room to gain speed.
    fn next_point(
        &self,
        stops: &[([f64; 3], f64)],
        area: [[f64; 3]; 2],
        rng: &mut Rng,
    ) -> [f64; 3] {
        let [before, here] = [2, 1].map(|back| stops[stops.len().saturating_sub(back)].0);
        let suits = |next: &[f64; 3]| {
            let length_m = distance_m(here, *next);
            let along: f64 = (0..3)
                .map(|axis| (here[axis] - before[axis]) * (next[axis] - here[axis]))
                .sum();
            let is_sharp = along <= SHARP_COSINE * length_m * distance_m(before, here);
            length_m >= distance_m(area[0], area[1]) / 4.0
                && (is_sharp || self.style != Style::SharpTurns)
        };
        let mut candidates = (0..100).map(|_| somewhere(area, rng));
        candidates.find(suits).unwrap_or(before)
    }
}

fn somewhere([low, high]: [[f64; 3]; 2], rng: &mut Rng) -> [f64; 3] {
    [0, 1, 2].map(|axis| low[axis] + (high[axis] - low[axis]) * rng.f64())
}

/// A point out of reach of all boards round `area`.
fn beyond(area: [[f64; 3]; 2], reach_m: f64, rng: &mut Rng) -> [f64; 3] {
    let [low, high] = area;
    let radius_m = reach_m + distance_m(low, high);
    let (sin, cos) = (std::f64::consts::TAU * rng.f64()).sin_cos();
    let [x, y] = [0, 1].map(|axis| (low[axis] + high[axis]) / 2.0);
    [x + radius_m * cos, y + radius_m * sin, low[2]]
}

impl Scene {
    /// Adds a board that moves among the still ones, and describes it as mobile.
    pub fn add_mover(&mut self, name: &str, motion: Motion) -> &mut Board {
        let path = self.random_path(motion);
        self.add_on_path(name, path)
    }

    /// Adds a board that follows `path`, and describes it as mobile.
    pub fn add_on_path(&mut self, name: &str, path: Path) -> &mut Board {
        let (index, start) = (self.boards.len(), path.pose(0.0).position);
        self.add_board(name, start).path = Some(path);
        self.describe(index).mobile = true;
        &mut self.boards[index]
    }

    /// Adds and describes a body that moves among the still boards, with a board for each of
    /// `tags`: a name, and a place in the body's own frame.
    pub fn add_body(&mut self, name: &str, tags: &[(&str, [f64; 3])], motion: Motion) {
        let (path, dimensions) = (self.random_path(motion), self.description.dimensions.min(3));
        let mut described = BodyDescription::default();
        for &(name, mut offset_m) in tags {
            offset_m[dimensions..].fill(0.0);
            let tag = self.add_board(name, path.pose(0.0).carry(offset_m));
            (tag.path, tag.offset_m) = (Some(path.clone()), offset_m);
            let place = offset_m[..dimensions].to_vec();
            described.tags.insert(tag.id.clone(), place);
        }
        let id = NodeId::new(name).unwrap_or_else(|_| NodeId::from(self.boards.len() as u64));
        self.description.bodies.insert(id.clone(), described);
        self.bodies.push(Body { id, path });
    }

    /// A path that keeps a tenth of the site's size from its edges. With no still board, the site
    /// is a hall.
    fn random_path(&self, motion: Motion) -> Path {
        let [low, high] = if self.boards.iter().all(Board::moves) {
            [[0.0; 3], [HALL_M[0], HALL_M[1], 0.0]]
        } else {
            self.bounds()
        };
        let area = [0.1, 0.9].map(|share| [0, 1].map(|k| low[k] + share * (high[k] - low[k])));
        let height_m = match self.description.dimensions {
            2 => [0.0; 2],
            _ => motion.height_m,
        };
        let area = [0, 1].map(|end| [area[end][0], area[end][1], height_m[end]]);
        let mut rng = self.random((1 << 40) + self.boards.len() as u64);
        motion.path(area, self.reach_m, &mut rng)
    }
}
