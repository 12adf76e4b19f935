//! One tag among 8 surveyed anchors, over speed, turn rate, report interval, scheme, counter width
//! and blocked share.
//!
//! By default it runs a part of the grid in which each motion meets each scheme and each interval.
//! `CHRONOLOC_CELLS="drone ranges 3d"` runs every cell whose name has all those words, and
//! `CHRONOLOC_CELLS=all` the whole grid.

use chronoloc_simulator::{Blocking, Exchange, Motion, Role, Scene, Schedule, Style};

use crate::{follow::*, seeds};

const ANCHORS: usize = 8;
/// Their turn rates, as acceleration over speed, are from 0.5 to 5 rad/s.
const MOTIONS: [(&str, Motion); 6] = [
    ("parked", Motion::new(Style::Parked, 0.0, 0.0)),
    ("cart", Motion::CART),
    ("walk", Motion::WALK),
    ("forklift", Motion::new(Style::Waypoints, 3.0, 1.5)),
    ("runner", Motion::new(Style::SharpTurns, 4.0, 20.0)),
    ("drone", Motion::DRONE),
];
const INTERVALS_S: [f64; 5] = [0.01, 0.1, 1.0, 10.0, 60.0];
const SCHEMES: [(&str, Scheme); 8] = [
    ("broadcast", Scheme::Broadcast(Role::Full)),
    ("blink", Scheme::Broadcast(Role::Blinker)),
    ("listen", Scheme::Broadcast(Role::Listener)),
    ("single-sided", Scheme::Poll(Exchange::SingleSided)),
    ("second-reply", Scheme::Poll(Exchange::SecondReply)),
    ("double-sided", Scheme::Poll(Exchange::DoubleSided)),
    ("ranges", Scheme::Poll(Exchange::Range)),
    ("one-by-one", Scheme::OneByOne),
];
const BLOCKED: [f64; 3] = [0.0, 0.1, 0.2];
/// Polled one by one, a tag that goes further than this between visits to an anchor has no fix.
const MOST_TRAVEL_M: f64 = 1.5;

/// The default cells that miss a limit, live or smoothed, as `docs/accuracy.md` lists them. They are
/// held to wider ones.
const SHORTFALLS: [&str; 10] = [
    "cart 0.01s broadcast 40bit 3d blocked0",
    "cart 10s blink 32bit 3d blocked20",
    "cart 60s broadcast 40bit 2d blocked0",
    "drone 1s listen 32bit 3d blocked10",
    "drone 10s second-reply 40bit 2d blocked10",
    "drone 60s single-sided 32bit 2d blocked10",
    "runner 0.1s one-by-one 40bit 3d blocked10",
    "runner 1s double-sided 32bit 3d blocked10",
    "walk 60s broadcast 40bit 3d blocked0",
    "walk 60s listen 32bit 2d blocked20",
];

#[derive(Clone, Copy, PartialEq)]
enum Scheme {
    Broadcast(Role),
    Poll(Exchange),
    /// One exchange with a second reply in each round. All anchors are polled once in an interval.
    OneByOne,
}

struct Cell {
    motion: usize,
    interval: usize,
    scheme: usize,
    bits: u32,
    dimensions: usize,
    blocked: f64,
}

impl Cell {
    /// `variant` counts through the 12 mixes of width, dimensions and blocked share.
    fn new(motion: usize, interval: usize, scheme: usize, variant: usize) -> Self {
        Self {
            motion,
            interval,
            scheme,
            bits: [40, 32][variant % 2],
            dimensions: 2 + variant / 2 % 2,
            blocked: BLOCKED[variant / 4 % 3],
        }
    }

    fn name(&self) -> String {
        format!(
            "{:8} {:>5} {:12} {}bit {}d blocked{:<2}",
            MOTIONS[self.motion].0,
            format!("{}s", INTERVALS_S[self.interval]),
            SCHEMES[self.scheme].0,
            self.bits,
            self.dimensions,
            100.0 * self.blocked
        )
    }

    /// One by one, the shortest interval would put rounds closer than the gateway can time them.
    fn is_possible(&self) -> bool {
        let travel_m = MOTIONS[self.motion].1.speed_m_s * INTERVALS_S[self.interval];
        SCHEMES[self.scheme].1 != Scheme::OneByOne
            || (self.interval > 0 && travel_m <= MOST_TRAVEL_M)
    }

    fn scene(&self, seed: u64) -> Scene {
        let place = (self.motion * INTERVALS_S.len() + self.interval) * SCHEMES.len() + self.scheme;
        let mut scene = Scene::hall(1000 * seed + place as u64, ANCHORS, self.dimensions);
        scene.add_mover("T", MOTIONS[self.motion].1);
        (scene.round_s, scene.noise_m, scene.loss) = (INTERVALS_S[self.interval], 0.05, 0.02);
        (scene.counter_bits, scene.description.counter_bits) = (self.bits, self.bits);
        scene.blocking = Some(Blocking::new(self.blocked));
        match SCHEMES[self.scheme].1 {
            Scheme::Broadcast(role) => {
                (scene.schedule, scene.boards[ANCHORS].role) = (Schedule::Broadcast, role);
            }
            Scheme::Poll(exchange) => scene.polling.exchange = exchange,
            Scheme::OneByOne => {
                (scene.polling.exchange, scene.polling.per_round) =
                    (Exchange::SecondReply, Some(1));
                scene.round_s /= ANCHORS as f64;
            }
        }
        scene
    }

    /// Three seeds give over 1,000 fixes, and at least half a minute of motion.
    fn tally(&self, pass: Pass) -> Tally {
        let rounds = if self.scene(0).round_s < 0.05 {
            1000
        } else {
            360
        };
        follow(seeds(3).map(|seed| self.scene(seed)), rounds, pass)
    }

    fn is_parked(&self) -> bool {
        MOTIONS[self.motion].1.style == Style::Parked
    }

    fn is_within_its_known_shortfall(&self, tally: &Tally) -> bool {
        let is_named = |name: &&str| name.split(' ').eq(self.name().split_whitespace());
        let [wrong, withheld] = if self.blocked > 0.0 {
            [0.03, 0.33]
        } else {
            [0.001, 0.02]
        };
        SHORTFALLS.iter().any(is_named)
            && tally.wrong() <= wrong
            && tally.withheld() <= withheld
            && tally.covered() >= 0.83
    }

    fn shortfalls(&self, tally: &Tally) -> Vec<&'static str> {
        let [wrong, withheld] = if self.blocked > 0.0 {
            [0.01, 0.1]
        } else {
            [0.001, 0.02]
        };
        let checks = [
            ("wrong", tally.wrong() <= wrong),
            ("height", tally.wrong_in_space() <= 5.0 * wrong),
            // A parked tag has much the same error in every round, so those cells are pooled.
            ("region", self.is_parked() || is_calibrated(tally)),
            ("withheld", tally.withheld() <= withheld),
            ("median", tally.error_m(0.5) <= 0.4),
        ];
        checks
            .iter()
            .filter(|check| !check.1)
            .map(|check| check.0)
            .collect()
    }
}

fn is_calibrated(tally: &Tally) -> bool {
    (0.90..=0.99).contains(&tally.covered())
}

fn cells() -> Vec<Cell> {
    let (wanted, mut cells) = (std::env::var("CHRONOLOC_CELLS").ok(), Vec::new());
    // Half of the default cells have no blocked link.
    let mut variants = [0, 7, 2, 9, 3, 4, 1, 10, 0, 5, 3, 8, 2, 11, 1, 6, 2]
        .into_iter()
        .cycle();
    for motion in 0..MOTIONS.len() {
        for interval in 0..INTERVALS_S.len() {
            for (scheme, &(_, kind)) in SCHEMES.iter().enumerate() {
                let cell = |variant| Cell::new(motion, interval, scheme, variant);
                let is_rare = kind == Scheme::OneByOne;
                if wanted.is_some() {
                    cells.extend((0..12).map(cell));
                } else if is_rare || (motion + interval + 2 * scheme) % 5 < 2 {
                    cells.extend(variants.next().map(cell));
                }
            }
        }
    }
    let words = wanted.iter().flat_map(|words| words.split([' ', ',']));
    let words: Vec<_> = words.filter(|word| !["", "all"].contains(word)).collect();
    let is_wanted = |name: String| words.iter().all(|word| name.split(' ').any(|w| w == *word));
    cells.retain(|cell| cell.is_possible() && is_wanted(cell.name()));
    assert!(!cells.is_empty(), "no cell has the words {words:?}");
    cells
}

fn sweep(pass: Pass) {
    let (cells, mut parked, mut short) = (cells(), Tally::default(), 0);
    for cell in &cells {
        let tally = cell.tally(pass);
        let shortfalls = cell.shortfalls(&tally);
        let marks: String = shortfalls.iter().map(|name| format!(" !{name}")).collect();
        println!("{:8} {} {tally}{marks}", format!("{pass:?}"), cell.name());
        short += usize::from(!shortfalls.is_empty() && !cell.is_within_its_known_shortfall(&tally));
        if cell.is_parked() {
            parked.merge(tally);
        }
    }
    assert_eq!(short, 0, "{short} of {} cells fall short", cells.len());
    if cells.iter().any(Cell::is_parked) {
        println!("{pass:?}, all parked cells: {parked}");
        assert!(is_calibrated(&parked), "parked: {parked}");
    }
}

#[test]
fn live() {
    sweep(Pass::Live);
}

#[test]
fn smoothed() {
    sweep(Pass::Smoothed);
}
