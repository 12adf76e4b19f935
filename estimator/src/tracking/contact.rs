//! What a moving node knows of each of its peers.

use super::update::Verdict;
use crate::{
    model::Point,
    observations::{Measurement, Scheme},
    params::{
        BOARD_DELAY_SHARE, CONSTANT_BIAS_SHARE, LEAST_SUSPECT_M, NLOS_MEMORY_S, NLOS_PERSISTENCE,
    },
    site::Site,
    snapshot::Series,
    solution::Solution,
    stats::Gaussian,
    tracks::{MovingLink, TrackFix},
};

/// The weight of the newest verdict in a link's running residual.
const RUNNING_SHARE: f64 = 0.3;

/// A located node, as a moving one sees it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Peer {
    pub point: Point,
    pub rival: Option<Point>,
    /// The link's lasting bias, with the peer's own delay and the error of its position.
    pub bias_m: Gaussian,
    /// The part of that variance that changes as the tag moves.
    pub varying_variance: f64,
    /// What its own motion adds to each measurement's variance.
    pub jitter: f64,
    pub is_moving: bool,
}

/// A measurement less its stated delay, and its peer if that is located.
pub(super) type Sighted = (Measurement, Option<Peer>);

/// Finds only a peer that is still.
pub(super) fn sight(mut measurement: Measurement, site: &Site, solution: &Solution) -> Sighted {
    measurement.value_m -= site.stated_link_delay_m(measurement.ends());
    let peer = Peer::still(&mut measurement, site, solution);
    (measurement, peer)
}

impl Peer {
    /// Takes the peer's clock correction out of `measurement`.
    fn still(measurement: &mut Measurement, site: &Site, solution: &Solution) -> Option<Peer> {
        let peer = usize::from(measurement.peer);
        let place = solution.place(peer).filter(|_| !site.is_mobile(peer))?;
        let mut bias_m = link_bias_m(peer, site, solution);
        bias_m.variance += place.covariance.trace() / site.network.dimensions as f64;
        if measurement.scheme != Scheme::Range {
            let clock = solution
                .clock(peer)
                .filter(|clock| clock.rate.variance == 0.0 && clock.offset_m.variance < 1.0)?;
            let sign = if measurement.scheme == Scheme::Received {
                1.0
            } else {
                -1.0
            };
            measurement.value_m += sign * clock.offset_m.mean;
            bias_m.variance += clock.offset_m.variance;
        }
        Some(Peer {
            point: place.point,
            rival: place.rival,
            bias_m,
            varying_variance: varying_variance(site),
            jitter: 0.0,
            is_moving: false,
        })
    }

    /// A moving peer's error both lasts and changes, so it counts in full as each. That keeps two
    /// tags from talking each other into certainty.
    pub fn moving(fix: &TrackFix, node: usize, site: &Site, solution: &Solution) -> Peer {
        let jitter = fix.covariance.trace();
        let bias_m = link_bias_m(node, site, solution).plus(Gaussian::new(0.0, jitter));
        Peer {
            point: fix.point,
            rival: fix.rival,
            bias_m,
            varying_variance: varying_variance(site) + jitter,
            jitter,
            is_moving: true,
        }
    }
}

pub(super) fn varying_variance(site: &Site) -> f64 {
    (1.0 - CONSTANT_BIAS_SHARE) * site.network.link_bias_m.powi(2)
}

fn link_bias_m(peer: usize, site: &Site, solution: &Solution) -> Gaussian {
    let bias_m = site.network.link_bias_m;
    let is_stated = site.node(peer).description.antenna_delay_ns.is_some();
    let unknown = Gaussian::new(
        0.0,
        f64::from(!is_stated) * (BOARD_DELAY_SHARE * bias_m).powi(2),
    );
    let board = solution
        .placements
        .get(peer)
        .and_then(|placement| placement.board_delay_m);
    // A tag's delay holds all of the shared one, of which a peer with a stated delay has no part.
    let shared_m = solution
        .shared_delay_m
        .filter(|_| is_stated)
        .map_or(0.0, |shared| shared.mean);
    board
        .unwrap_or(unknown)
        .scaled(0.5)
        .plus(Gaussian::new(-0.5 * shared_m, bias_m * bias_m))
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Contact {
    pub series: Series,
    /// As of the latest measurement.
    pub peer: Option<Peer>,
    /// The probability of NLOS, as of the latest verdict.
    nlos: f64,
    judged_s: f64,
    /// Since when its measurements have all been outliers.
    pub dissent_s: Option<f64>,
    residual_m: Option<f64>,
    receptions: u64,
}

impl Contact {
    pub fn new(measurement: Measurement, peer: Option<Peer>) -> Self {
        let (series, receptions) = (Series::new(measurement), measurement.receptions.into());
        Self {
            series,
            peer,
            nlos: 0.0,
            judged_s: f64::MIN,
            dissent_s: None,
            residual_m: None,
            receptions,
        }
    }

    pub fn ends(&self) -> [usize; 2] {
        self.series.latest.ends()
    }

    pub fn push(&mut self, measurement: Measurement, peer: Option<Peer>) {
        // A pseudorange's value jumps when its peer's clock correction first comes.
        if self.peer.is_none() && peer.is_some() && measurement.scheme != Scheme::Range {
            self.series = Series::new(measurement);
        } else {
            self.series.push(measurement);
        }
        self.peer = peer;
        self.receptions += u64::from(measurement.receptions);
    }

    /// A blocked link stays so for a while: a two-state Markov chain about the tag's `share`.
    pub fn nlos_prior(&self, time_s: f64, share: f64) -> f64 {
        let memory = NLOS_PERSISTENCE * (-(time_s - self.judged_s).abs() / NLOS_MEMORY_S).exp();
        share + memory * (self.nlos - share)
    }

    pub fn note(&mut self, verdict: Verdict, time_s: f64) {
        (self.nlos, self.judged_s) = (verdict.nlos, time_s);
        self.dissent_s = self
            .dissent_s
            .or(Some(time_s))
            .filter(|_| verdict.clear < 0.5);
        let before_m = self.residual_m.unwrap_or(verdict.residual_m);
        self.residual_m = Some(before_m + RUNNING_SHARE * (verdict.residual_m - before_m));
    }

    pub fn link(&self) -> MovingLink {
        let (latest, [node, peer]) = (self.series.latest, self.ends());
        MovingLink {
            ends: if latest.scheme == Scheme::Received {
                [peer, node]
            } else {
                [node, peer]
            },
            range_m: (latest.scheme == Scheme::Range).then_some(latest.value_m),
            residual_m: self.residual_m,
            is_suspect: self.nlos > 0.5 && self.residual_m > Some(LEAST_SUSPECT_M),
            receptions: self.receptions,
        }
    }
}
