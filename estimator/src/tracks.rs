//! What tracking finds at one instant.

use nalgebra::Matrix3;

use crate::{
    model::{ClockEstimate, Point},
    solution::Solution,
};

#[derive(Clone, Copy, Debug)]
pub(crate) struct TrackFix {
    pub point: Point,
    pub velocity: Point,
    pub covariance: Matrix3<f64>,
    /// A distinct position that fits about as well.
    pub rival: Option<Point>,
    /// Of a body, in radians.
    pub heading: f64,
    pub heading_sigma: f64,
    /// Whether it is the last one known, and not of this instant.
    pub is_stale: bool,
}

/// Why a moving node has no position.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Lost {
    /// It has no measurement yet, or its clock rate is not known.
    #[default]
    Starting,
    TooFewPeers {
        placed: usize,
        needed: usize,
    },
    NothingFits,
    TooUncertain(f64),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Track {
    pub fix: Result<TrackFix, Lost>,
    /// Whether its peers' positions would fix it poorly even if every range were good.
    pub has_weak_geometry: bool,
    /// From its pseudoranges, with the segment of its counter.
    pub clock: Option<(ClockEstimate, u16)>,
}

impl Track {
    pub fn new(fix: Result<TrackFix, Lost>) -> Self {
        Self {
            fix,
            has_weak_geometry: false,
            clock: None,
        }
    }
}

/// A link that has a moving end.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MovingLink {
    /// The sender first, if it is one-way.
    pub ends: [usize; 2],
    /// The latest two-way range, less the stated delay.
    pub range_m: Option<f64>,
    pub residual_m: Option<f64>,
    pub is_suspect: bool,
    pub receptions: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Tracks {
    /// By node number, for the moving nodes that have been measured.
    pub nodes: Vec<Option<Track>>,
    /// By body number.
    pub bodies: Vec<Option<Track>>,
    pub links: Vec<MovingLink>,
    /// Receptions and ranges that the tracks rest on.
    pub used: u64,
    /// Where too few nodes are still to give a frame, the layout of all at this instant.
    pub swarm: Option<Solution>,
}
