//! Follows moving nodes through a recording, and tallies their fixes against the truth.

use std::fmt;

use chronoloc_api::{Estimate, NodeEstimate, Round, Status, WarningCode};
use chronoloc_estimator::{Options, Tracker, smooth};
use chronoloc_simulator::{Pose, Scene};
use nalgebra::{DMatrix, DVector};

use crate::judge::{find, is_wrong, point};

/// The 95th percentile of χ², by degrees of freedom.
const CHI_SQUARED_95: [f64; 4] = [0.0, 3.841, 5.991, 7.815];
/// Warnings that blame the boards or the description.
const ALARMS: [WarningCode; 8] = [
    WarningCode::NodeRestarted,
    WarningCode::DuplicateId,
    WarningCode::AnchorMismatch,
    WarningCode::CounterWidth,
    WarningCode::TooFewRounds,
    WarningCode::BadStamps,
    WarningCode::WrongUnits,
    WarningCode::UnheardNode,
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pass {
    Live,
    Smoothed,
}

pub const PASSES: [Pass; 2] = [Pass::Live, Pass::Smoothed];

/// The truth at the end of one round.
pub struct Truth {
    pub positions: Vec<[f64; 3]>,
    pub poses: Vec<Pose>,
}

/// The rounds that hold anything, each with its truth.
pub struct Recording<'a> {
    pub scene: &'a Scene,
    pub rounds: Vec<Round>,
    pub truths: Vec<Truth>,
}

impl<'a> Recording<'a> {
    pub fn of(scene: &'a Scene, count: usize) -> Self {
        let (mut simulation, mut rounds, mut truths) = (scene.run(), Vec::new(), Vec::new());
        for _ in 0..count {
            let round = simulation.next().unwrap();
            if round.messages.len() + round.ranges.len() > 0 {
                rounds.push(round);
                truths.push(Truth {
                    positions: simulation.positions(),
                    poses: simulation.poses(),
                });
            }
        }
        Self {
            scene,
            rounds,
            truths,
        }
    }

    /// One estimate for each round.
    pub fn estimates(&self, pass: Pass) -> Vec<Estimate> {
        let network = &self.scene.description;
        let estimates: Vec<_> = match pass {
            Pass::Live => {
                let mut tracker = Tracker::new(network).unwrap();
                let step = |round| {
                    tracker.push(round).unwrap();
                    tracker.estimate()
                };
                self.rounds.iter().map(step).collect()
            }
            Pass::Smoothed => {
                let smoothed = smooth(network, &self.rounds, &Options::default()).unwrap();
                smoothed.estimates().collect()
            }
        };
        assert_eq!(estimates.len(), self.rounds.len());
        estimates
    }

    /// Every moving board in every estimate after the first `settling`.
    pub fn tally(&self, estimates: &[Estimate], settling: usize) -> Tally {
        let mut tally = Tally::default();
        for (estimate, truth) in estimates.iter().zip(&self.truths).skip(settling) {
            for (board, &position) in self.scene.boards.iter().zip(&truth.positions) {
                if board.moves() {
                    tally.add(find(estimate, board.id.as_str()), position);
                }
            }
            tally.estimates += 1;
            tally.alarmed += usize::from(!alarms(estimate).is_empty());
        }
        tally
    }
}

/// Tallies `rounds` of each scene, of which the first 20 are for settling.
pub fn follow(scenes: impl IntoIterator<Item = Scene>, rounds: usize, pass: Pass) -> Tally {
    let mut tally = Tally::default();
    for scene in scenes {
        let recording = Recording::of(&scene, rounds);
        tally.merge(recording.tally(&recording.estimates(pass), 20));
    }
    tally
}

/// The messages of the warnings of one kind.
pub fn warnings(estimate: &Estimate, code: WarningCode) -> Vec<&str> {
    let own = estimate.warnings.iter().filter(|own| own.code == code);
    own.map(|warning| warning.message.as_str()).collect()
}

pub fn alarms(estimate: &Estimate) -> Vec<&str> {
    ALARMS.map(|code| warnings(estimate, code)).concat()
}

/// Whether a warning or a node's reason holds one of `words`, which are in lower case.
pub fn says(estimate: &Estimate, words: &[&str]) -> bool {
    let warnings = estimate.warnings.iter().map(|warning| &warning.message);
    let reasons = estimate.nodes.iter().flat_map(|node| &node.reason);
    warnings
        .chain(reasons)
        .any(|text| words.iter().any(|word| text.to_lowercase().contains(word)))
}

/// The value that this share of `values` lie below. Of none it is infinite, which fails any limit.
pub fn quantile(values: &[f64], share: f64) -> f64 {
    let mut values = values.to_vec();
    values.sort_by(f64::total_cmp);
    let index = (share * values.len().saturating_sub(1) as f64).round() as usize;
    values.get(index).copied().unwrap_or(f64::INFINITY)
}

/// What became of the fixes that were due. Only the reported position counts, never its rival.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    due: usize,
    wrong: usize,
    wrong_in_space: usize,
    covered: usize,
    /// The horizontal errors of the fixes that were located and not stale.
    errors_m: Vec<f64>,
    estimates: usize,
    alarmed: usize,
}

impl Tally {
    pub fn add(&mut self, node: Option<&NodeEstimate>, truth: [f64; 3]) {
        self.due += 1;
        let Some(node) = node.filter(|node| node.status == Status::Located && !node.stale) else {
            return;
        };
        let (position, rows) = (
            node.position.as_ref().unwrap(),
            node.covariance.as_ref().unwrap(),
        );
        let (axes, miss) = (position.len(), point(position) - point(&truth));
        let error = DVector::from_fn(axes, |axis, _| miss[axis]);
        let covariance = DMatrix::from_fn(axes, axes, |row, column| rows[row][column]);
        let is_wrong_in = |axes: usize| {
            let sigma_m = covariance.diagonal().rows(0, axes).sum().sqrt();
            is_wrong(error.rows(0, axes).norm(), sigma_m)
        };
        self.wrong += usize::from(is_wrong_in(2));
        self.wrong_in_space += usize::from(is_wrong_in(2) || is_wrong_in(axes));
        let distance = covariance.cholesky().map(|c| error.dot(&c.solve(&error)));
        self.covered += usize::from(distance.is_some_and(|d| d <= CHI_SQUARED_95[axes]));
        self.errors_m.push(miss.xy().norm());
    }

    pub fn merge(&mut self, other: Self) {
        self.due += other.due;
        self.wrong += other.wrong;
        self.wrong_in_space += other.wrong_in_space;
        self.covered += other.covered;
        self.errors_m.extend(other.errors_m);
        self.estimates += other.estimates;
        self.alarmed += other.alarmed;
    }

    /// The share of located fixes that are off by over 0.3 m and 4 sigmas, horizontally.
    pub fn wrong(&self) -> f64 {
        self.wrong as f64 / self.errors_m.len().max(1) as f64
    }

    /// The same, with errors in height counted too.
    pub fn wrong_in_space(&self) -> f64 {
        self.wrong_in_space as f64 / self.errors_m.len().max(1) as f64
    }

    /// The share of located fixes within their stated 95 % region.
    pub fn covered(&self) -> f64 {
        self.covered as f64 / self.errors_m.len().max(1) as f64
    }

    /// The share of due fixes that are missing, stale or ambiguous.
    pub fn withheld(&self) -> f64 {
        1.0 - self.errors_m.len() as f64 / self.due.max(1) as f64
    }

    /// The share of estimates that blame the boards or the description.
    pub fn alarmed(&self) -> f64 {
        self.alarmed as f64 / self.estimates.max(1) as f64
    }

    pub fn error_m(&self, share: f64) -> f64 {
        quantile(&self.errors_m, share)
    }

    /// At most 0.1 % are confidently wrong, or 0.5 % with heights, and 5 % withheld. The median
    /// error is as given.
    #[track_caller]
    pub fn assert_good(&self, case: &str, median_m: f64) {
        println!("{case}: {self}");
        assert!(
            self.wrong() <= 0.001
                && self.wrong_in_space() <= 0.005
                && self.withheld() <= 0.05
                && self.error_m(0.5) <= median_m,
            "{case}: {self}"
        );
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "wrong {:5.2} % ({:5.2} % in space), in region {:5.1} %, withheld {:5.1} %, median {:6.3} m",
            100.0 * self.wrong(),
            100.0 * self.wrong_in_space(),
            100.0 * self.covered(),
            100.0 * self.withheld(),
            self.error_m(0.5)
        )
    }
}
