//! On which side of a fence a fix surely is.

use chronoloc_api::Fence;

/// A tag has entered once it is this many standard deviations inside: 98% sure at a straight edge.
const ENTRY_SIGMAS: f64 = 2.0;
/// A false exit is what starts chatter, so it takes more: 99.9%, and the tolerance on top.
const EXIT_SIGMAS: f64 = 3.0;
/// About the sway of a carried tag, which is real motion and so not in the covariance.
const EXIT_TOLERANCE_M: f64 = 0.25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Inside,
    Outside,
    /// Too near the edge for how well it is known.
    Unsure,
}

/// A position with a covariance of the same size.
pub struct Fix<'a> {
    pub position: &'a [f64],
    covariance: &'a [Vec<f64>],
}

/// The distance to a part of the boundary, and the fix's standard deviation that way.
#[derive(Clone, Copy)]
struct Gap {
    m: f64,
    sigma_m: f64,
}

impl<'a> Fix<'a> {
    pub fn new(position: &'a [f64], covariance: &'a [Vec<f64>]) -> Option<Self> {
        let size = position.len();
        let is_square = covariance.len() == size && covariance.iter().all(|r| r.len() == size);
        (size >= 2 && is_square).then_some(Self {
            position,
            covariance,
        })
    }

    pub fn side(&self, fence: &Fence) -> Side {
        let tolerance_m = fence.exit_tolerance_m.unwrap_or(EXIT_TOLERANCE_M);
        let plan = match (&fence.polygon, &fence.center, fence.radius_m) {
            (Some(corners), ..) => self.beside_polygon(corners, tolerance_m),
            (_, Some(center), Some(radius_m)) => self.beside_circle(center, radius_m, tolerance_m),
            _ => Side::Unsure,
        };
        let height = match (fence.height_range, self.position.get(2)) {
            (Some([low, high]), Some(z)) => {
                let depth_m = (z - low).min(high - z);
                let (m, sigma_m) = (depth_m.abs(), self.covariance[2][2].sqrt());
                side(depth_m > 0.0, [Gap { m, sigma_m }], tolerance_m)
            }
            _ => Side::Inside,
        };
        match (plan, height) {
            (Side::Outside, _) | (_, Side::Outside) => Side::Outside,
            (Side::Inside, Side::Inside) => Side::Inside,
            _ => Side::Unsure,
        }
    }

    fn beside_polygon(&self, corners: &[Vec<f64>], tolerance_m: f64) -> Side {
        // Each edge, as seen from the fix.
        let edges = || {
            let ends = corners.iter().zip(corners.iter().cycle().skip(1));
            ends.map(|(a, b)| (self.to(a), self.to(b)))
        };
        let crossings = edges().filter(|([ax, ay], [bx, by])| {
            (*ay > 0.0) != (*by > 0.0) && ax - ay * (bx - ax) / (by - ay) > 0.0
        });
        let gaps = edges().map(|([ax, ay], [bx, by])| {
            let (dx, dy) = (bx - ax, by - ay);
            let length_m2 = (dx * dx + dy * dy).max(f64::MIN_POSITIVE);
            let share = (-(ax * dx + ay * dy) / length_m2).clamp(0.0, 1.0);
            self.gap([ax + share * dx, ay + share * dy])
        });
        side(crossings.count() % 2 == 1, gaps, tolerance_m)
    }

    fn beside_circle(&self, center: &[f64], radius_m: f64, tolerance_m: f64) -> Side {
        let mut gap = self.gap(self.to(center));
        let is_inside = gap.m < radius_m;
        gap.m = (gap.m - radius_m).abs();
        if is_inside {
            // The edge is all round, so the ellipse's long axis counts.
            let [xx, xy, yy] = self.horizontal();
            gap.sigma_m = ((xx + yy) / 2.0 + ((xx - yy) / 2.0).hypot(xy)).sqrt();
        }
        side(is_inside, [gap], tolerance_m)
    }

    fn to(&self, point: &[f64]) -> [f64; 2] {
        [point[0] - self.position[0], point[1] - self.position[1]]
    }

    fn gap(&self, [x, y]: [f64; 2]) -> Gap {
        let ([xx, xy, yy], m) = (self.horizontal(), x.hypot(y));
        let sigma_m = (x * x * xx + 2.0 * x * y * xy + y * y * yy).sqrt() / m;
        Gap { m, sigma_m }
    }

    fn horizontal(&self) -> [f64; 3] {
        let covariance = self.covariance;
        [covariance[0][0], covariance[0][1], covariance[1][1]]
    }
}

/// A gap that is not a number, as right on an edge, makes it unsure.
fn side(is_inside: bool, gaps: impl IntoIterator<Item = Gap>, tolerance_m: f64) -> Side {
    let (side, sigmas, margin_m) = match is_inside {
        true => (Side::Inside, ENTRY_SIGMAS, 0.0),
        false => (Side::Outside, EXIT_SIGMAS, tolerance_m),
    };
    let is_clear = |gap: Gap| gap.m > margin_m + sigmas * gap.sigma_m;
    match gaps.into_iter().all(is_clear) {
        true => side,
        false => Side::Unsure,
    }
}
