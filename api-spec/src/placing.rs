//! Placing an estimate on Earth, by a turn about the vertical and a shift. Scale is never fitted.

use crate::{
    Estimate, Frame, Geo, GeoEstimate, Geodetic, Georeference, Network, NodeId, Status, Warning,
    WarningCode, geo::spatial,
};

/// Even a phone under open sky is this good, so a larger misfit is a mistake.
const WORST_MISFIT_M: f64 = 10.0;
/// An autopilot that is given a bearing much worse than this flies in circles.
const WORST_BEARING_SIGMA_DEG: f64 = 10.0;
/// A board's place on the map is not known better than this, however well a few boards fit.
const LEAST_ERROR_M: f64 = 0.05;
/// One hand is taken over the other if its misfit is this many times smaller.
const DECISIVE_RATIO: f64 = 4.0;
/// Boards at stated heights hold a map level if they stray this far from one line.
const LEVELLING_WIDTH_M: f64 = 1.0;

const LEFT_HANDED: &str = "the surveyed positions are a mirror image of the places in geo.boards. \
    Seen from above, y must point to the left of x: swap x and y in every position, or check that no \
    latitude and longitude are swapped";
const AXES_ARE_A_CHOICE: &str = "the map's axes are not anchored, so they may be turned or mirrored. \
    Give surveyed positions to at least three boards that are not in one line. Or state only \
    geo.boards, for three such boards, and in 3D the heights of three";
const HAND_UNKNOWN: &str = "geo.boards cannot tell this map from its mirror image. Add a board \
    well off the line through the others, or give three boards surveyed positions";

/// A board whose place is known both on the map and on Earth.
struct Control<'a> {
    id: &'a NodeId,
    position: [f64; 3],
    place: Geodetic,
}

impl Estimate {
    /// Fills in `geo` and every `geodetic` from the description's `[geo]`, if it has one.
    ///
    /// The estimator knows nothing of the Earth, so call this once on what it returns.
    pub fn place_on_earth(&mut self, network: &Network) {
        let Some(geo) = &network.geo else { return };
        let placed = place(geo, network, self);
        let reference = placed.reference;
        let of = |position: &Option<Vec<f64>>| Some(reference?.geodetic(position.as_ref()?));
        for node in &mut self.nodes {
            node.geodetic = of(&node.position);
        }
        for body in &mut self.bodies {
            body.geodetic = of(&body.position);
        }
        if let Some(reason) = &placed.reason {
            let message = format!("The map has no place on Earth: {reason}.");
            let boards = geo.boards.keys().cloned().collect();
            let warning = Warning::new(WarningCode::NotOnEarth, message, boards);
            self.warnings.push(warning);
        }
        self.geo = Some(placed);
    }
}

fn place(geo: &Geo, network: &Network, estimate: &Estimate) -> GeoEstimate {
    let controls: Vec<_> = located(estimate)
        .filter_map(|(id, position)| {
            let place = *geo.boards.get(id)?;
            Some(Control {
                id,
                position,
                place,
            })
        })
        .collect();
    let is_anchored = estimate.frame == Frame::Anchored;
    if !is_anchored && (geo.boards_needed() < 2 || !is_level(network, estimate)) {
        return GeoEstimate::default().refused(AXES_ARE_A_CHOICE.into());
    }
    if controls.len() < geo.boards_needed() {
        let is_missing = |id: &&NodeId| controls.iter().all(|control| control.id != *id);
        let missing = geo.boards.keys().filter(is_missing);
        let missing: Vec<_> = missing.map(NodeId::as_str).collect();
        let reason = format!(
            "these of geo.boards are not located: {}",
            missing.join(", ")
        );
        return GeoEstimate::default().refused(reason);
    }
    let [plain, mirrored] = [false, true].map(|mirrored| fit(geo, &controls, mirrored));
    let chosen = match (is_anchored, plain.beats(&mirrored), mirrored.beats(&plain)) {
        (true, _, true) => {
            let mut refused = plain.refused(LEFT_HANDED.into());
            refused.left_handed = true;
            return refused;
        }
        (true, ..) | (false, true, _) => plain,
        (false, _, true) => mirrored,
        (false, false, false) => return plain.refused(HAND_UNKNOWN.into()),
    };
    match chosen.fault() {
        Some(reason) => chosen.refused(reason),
        None => chosen,
    }
}

/// The still nodes that have one position.
fn located(estimate: &Estimate) -> impl Iterator<Item = (&NodeId, [f64; 3])> {
    let nodes = estimate.nodes.iter();
    nodes
        .filter(|node| node.status == Status::Located && !node.mobile)
        .filter_map(|node| Some((&node.id, spatial(node.position.as_ref()?))))
}

/// Whether z is known to be vertical.
fn is_level(network: &Network, estimate: &Estimate) -> bool {
    let has_height = |id| {
        let node = network.nodes.get(id);
        node.is_some_and(|node| node.height.is_some() || node.position.is_some())
    };
    let held = located(estimate).filter(|(id, _)| has_height(*id));
    let held: Vec<_> = held.map(|(_, position)| position).collect();
    let [x0, y0, _] = held.first().copied().unwrap_or_default();
    let offsets = || held.iter().map(|[x, y, _]| (x - x0, y - y0));
    let farthest = offsets().max_by(|a, b| a.0.hypot(a.1).total_cmp(&b.0.hypot(b.1)));
    let (dx, dy) = farthest.unwrap_or_default();
    network.dimensions == 2
        || offsets().any(|(x, y)| (x * dy - y * dx).abs() > LEVELLING_WIDTH_M * dx.hypot(dy))
}

/// Least squares over what `geo` leaves out.
fn fit(geo: &Geo, controls: &[Control], mirrored: bool) -> GeoEstimate {
    let start = geo.origin().or(controls.first().map(|first| first.place));
    let mut reference = Georeference {
        origin: start.unwrap_or_default(),
        bearing_deg: geo.bearing_deg.unwrap_or(0.0).rem_euclid(360.0),
        mirrored,
        geoid_m: geo.geoid_m,
    };
    let altitudes = controls
        .iter()
        .filter_map(|control| Some(control.place.altitude_m? - control.position[2]));
    reference.origin.altitude_m = geo.altitude_m.or(mean(altitudes));

    // The map turns about a stated origin, and else about the boards' centre.
    let is_origin_free = geo.origin().is_none();
    let centre = |axis: usize| mean(controls.iter().map(|control| control.position[axis]));
    let pivot = [0, 1].map(|axis| centre(axis).filter(|_| is_origin_free).unwrap_or(0.0));
    let arm = |control: &Control| [0, 1].map(|axis| control.position[axis] - pivot[axis]);
    // North turns as the origin moves, so each pass works in the tangent plane of the one before.
    for _ in 0..4 {
        if geo.bearing_deg.is_none() {
            let (mut sin, mut cos) = (0.0, 0.0);
            for control in controls {
                let [x, y, _] = reference.enu(&arm(control));
                let [east, north, _] = reference.origin.offset_to(&control.place);
                (sin, cos) = (sin + east * y - north * x, cos + east * x + north * y);
            }
            let turn_deg = f64::atan2(sin, cos).to_degrees();
            reference.bearing_deg = (reference.bearing_deg + turn_deg).rem_euclid(360.0);
        }
        if is_origin_free {
            let residuals = || controls.iter().map(|c| residual(&reference, c));
            let shift = |axis: usize| mean(residuals().map(|m| m[axis])).unwrap_or(0.0);
            reference.origin = Geodetic {
                altitude_m: reference.origin.altitude_m,
                ..reference.origin.moved_by([shift(0), shift(1), 0.0])
            };
        }
    }
    let arms_m2 = controls.iter().map(arm).map(|[x, y]| x * x + y * y);
    report(geo, controls, reference, arms_m2.sum())
}

fn report(geo: &Geo, controls: &[Control], reference: Georeference, arms_m2: f64) -> GeoEstimate {
    let residuals = || {
        controls
            .iter()
            .map(|c| (c.id.clone(), residual(&reference, c)))
    };
    let squares = || residuals().map(|(_, m)| m[0] * m[0] + m[1] * m[1]);
    let unknowns = if geo.origin().is_none() { 3 } else { 1 };
    let freedom = (2 * controls.len()).saturating_sub(unknowns).max(1);
    let error_m = (squares().sum::<f64>() / freedom as f64).sqrt();
    let sigma_deg = (error_m.max(LEAST_ERROR_M) / arms_m2.sqrt()).to_degrees();
    GeoEstimate {
        reference: Some(reference),
        misfit_m: mean(squares()).map(f64::sqrt),
        bearing_sigma_deg: geo.bearing_deg.is_none().then_some(sigma_deg.min(180.0)),
        residuals_m: residuals().collect(),
        ..GeoEstimate::default()
    }
}

fn residual(reference: &Georeference, control: &Control) -> Vec<f64> {
    let stated = reference.origin.offset_to(&control.place);
    let mapped = reference.enu(&control.position);
    let axes = 2 + usize::from(control.place.altitude_m.is_some());
    (0..axes).map(|axis| stated[axis] - mapped[axis]).collect()
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), v| (sum + v, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

impl GeoEstimate {
    fn refused(self, reason: String) -> Self {
        Self {
            reference: None,
            reason: Some(reason),
            ..self
        }
    }

    fn beats(&self, other: &Self) -> bool {
        let misfits = self.misfit_m.zip(other.misfit_m);
        misfits.is_some_and(|(own, other)| DECISIVE_RATIO * own.max(LEAST_ERROR_M) < other)
    }

    /// Why this fit is too poor to use, if it is.
    fn fault(&self) -> Option<String> {
        let lengths = self.residuals_m.iter();
        let lengths = lengths.map(|(id, m)| (id, m[0].hypot(m[1])));
        let (worst, off_m) = lengths.max_by(|a, b| a.1.total_cmp(&b.1))?;
        let sigma_deg = self.bearing_sigma_deg.unwrap_or(0.0);
        if self.misfit_m? > WORST_MISFIT_M {
            Some(format!(
                "geo.boards do not fit the map, and {worst} is off most, by {off_m:.1} m. \
                 Check the digits and signs of each latitude and longitude"
            ))
        } else if sigma_deg > WORST_BEARING_SIGMA_DEG {
            Some(format!(
                "geo.boards leave the bearing uncertain by {sigma_deg:.0} degrees, and {worst} is \
                 off by {off_m:.1} m. Use boards that are farther apart, or state bearing_deg"
            ))
        } else {
            None
        }
    }
}
