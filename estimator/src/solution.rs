//! What calibration finds: where the still nodes are, their biases, and what is wrong with the
//! description.

use chronoloc_api::Frame;
use nalgebra::Matrix3;

use crate::{
    graph::Vertex,
    model::{Height, Point},
    site::Site,
    stats::Gaussian,
};

/// Why a still node has no position.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Unplaced {
    #[default]
    NoLinks,
    /// Its links leave it free to move.
    Loose,
    /// Its position would have this sigma.
    TooUncertain(f64),
    SharedId,
    BadStamps,
    /// The two directions of the links contradict each other.
    ClocksDisagree,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Place {
    pub point: Point,
    pub covariance: Matrix3<f64>,
    /// A distinct position that fits about as well.
    pub rival: Option<Point>,
    pub is_surveyed: bool,
}

/// What to add to a node's synchronised clock: an offset at [`Solution::clock_s`], and a rate.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ClockCorrection {
    pub offset_m: Gaussian,
    pub rate: Gaussian,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Placement {
    pub place: Result<Place, Unplaced>,
    /// What its antenna delay adds to the stated one, the shared delay included.
    pub delay_m: Option<Gaussian>,
    /// Its board's own part of that.
    pub board_delay_m: Option<Gaussian>,
    pub clock: Option<ClockCorrection>,
    /// Its latest move that this placement takes into account.
    pub moved_s: Option<f64>,
}

impl Placement {
    pub fn new(place: Result<Place, Unplaced>) -> Self {
        Self {
            place,
            delay_m: None,
            board_delay_m: None,
            clock: None,
            moved_s: None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct LinkFit {
    /// The fitted length, antenna delays included.
    pub length_m: f64,
    pub is_suspect: bool,
}

/// A length that the layout contradicts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Contradiction {
    pub ends: [usize; 2],
    pub residual_m: f64,
}

/// A unit of length that people type in place of metres.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Unit {
    pub name: &'static str,
    pub metres: f64,
}

/// The parts of the description that the ranges contradict, and that were set aside or mended.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Amendments {
    pub unit: Option<Unit>,
    pub ignores_delay: bool,
    /// Nodes whose stated position, or stated height, is ignored.
    pub released: Vec<usize>,
}

impl Amendments {
    /// Metres in one of the description's units.
    pub fn scale(&self) -> f64 {
        self.unit.map_or(1.0, |unit| unit.metres)
    }

    /// What the amended description says of a node's coordinates.
    pub fn vertex(&self, site: &Site, node: usize) -> Vertex {
        let (description, scale) = (&site.node(node).description, self.scale());
        let mut vertex = Vertex {
            node,
            ..Vertex::default()
        };
        if !self.released.contains(&node) {
            vertex.fixed = match site.surveyed(node) {
                Some(point) => [point.x, point.y, point.z].map(|m| Some(scale * m)),
                None => [None, None, description.height.map(|m| scale * m)],
            };
        }
        if site.network.dimensions == 2 {
            vertex.fixed[2] = Some(0.0);
        }
        if let Some(range) = description.height_range.filter(|_| !vertex.has_height()) {
            vertex.height = Height::Between(range.map(|m| scale * m));
        }
        vertex
    }
}

/// How the moving nodes' keyframes served.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Walk {
    pub keyframes: usize,
    /// Their mean position.
    pub centre: Point,
    /// Whether some still node rests on them alone, so that more of them would matter.
    pub is_needed: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Solution {
    pub frame: Frame,
    /// Whether the site was taken to be flat.
    pub is_flat: bool,
    /// Whether z is the description's, so that a moving node's stated height applies.
    pub has_vertical: bool,
    /// By node number and by link number. Those met later are missing.
    pub placements: Vec<Placement>,
    pub links: Vec<Option<LinkFit>>,
    pub shared_delay_m: Option<Gaussian>,
    /// The share of the positions' variance that the shared delay causes.
    pub delay_share: f64,
    pub amendments: Amendments,
    pub short_links: Vec<Contradiction>,
    pub broken_tapes: Vec<Contradiction>,
    /// Links beyond those needed to fix the layout, by which a bad one can be noticed.
    pub spare_links: usize,
    /// The nodes around which the search ran out of budget while it looked for a fold.
    pub unsettled: Vec<usize>,
    pub walk: Walk,
    /// Whether some clocks' rates are open.
    pub has_rates: bool,
    pub clock_s: f64,
    pub cost: f64,
    pub steps: u64,
    pub is_cut_short: bool,
    /// Nominal nanoseconds spent.
    pub work: usize,
}

impl Solution {
    pub fn place(&self, node: usize) -> Option<&Place> {
        self.placements.get(node)?.place.as_ref().ok()
    }

    pub fn clock(&self, node: usize) -> Option<ClockCorrection> {
        self.placements.get(node)?.clock
    }
}
