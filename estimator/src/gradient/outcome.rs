//! Writes the end of a descent as an estimate, with the covariance of its linearised problem.

use chronoloc_api::{
    Clock, Estimate, LIGHT_M_PER_S, LinkEstimate, Network, NodeEstimate, NodeId, Rigidity, Status,
    StopReason, Warning, WarningCode,
};
use nalgebra::{DMatrix, DVector};

use super::{
    Descent,
    window::{FLIGHTS_EACH_WAY, Window},
};
use crate::{
    rigidity::{AffineClock, Dimensions},
    ticks::Span,
};

/// No radio is quieter, however well a few flights happen to fit.
const LEAST_NOISE_M: f64 = 0.02;
/// Misses of this size are no radio's noise, so they raise a warning.
const POOR_FIT_M: f64 = 0.3;
/// A position that is less sure than this is withheld.
const MOST_SIGMA_M: f64 = 3.0;

pub(super) struct Outcome<'a> {
    pub network: &'a Network,
    pub window: &'a Window,
    pub descent: &'a Descent,
    pub converged: bool,
}

impl Outcome<'_> {
    pub fn estimate(&self, rigidity: Rigidity) -> Estimate {
        let (site, members) = (&self.window.site, &self.window.members);
        let (covariance, noise_m) = self.covariance();
        let clocks = self.descent.clocks();
        let mut estimate = Estimate::default();
        for &node in site.by_id() {
            let mut out = NodeEstimate::new(site.id(node).clone());
            let member = members.iter().position(|&member| member == node);
            out.mobile = site.is_mobile(node);
            out.silent_s = self.window.silences_s[node];
            out.clock = member.and_then(|member| self.clock(member, &clocks, &covariance));
            match self.place(&out.id, member, &covariance, &rigidity) {
                Ok((position, spread)) => {
                    (out.position, out.covariance) = (Some(position), Some(spread));
                    out.status = Status::Located;
                }
                Err(reason) => out.reason = Some(reason.into()),
            }
            estimate.nodes.push(out);
        }
        estimate.reference_node = members.first().map(|&node| site.id(node).clone());
        (estimate.links, estimate.rigidity) = (self.links(&clocks), rigidity);
        estimate.warnings = self.warnings(noise_m);
        estimate.solver.cost = self.descent.cost();
        estimate.solver.receptions_used = self.window.flights.len() as u64;
        estimate.solver.stop_reason = match self.converged {
            _ if members.is_empty() => StopReason::NoData,
            true => StopReason::Converged,
            false => StopReason::IterationLimit,
        };
        estimate
    }

    /// A node's position and its covariance, or why it has none.
    fn place(
        &self,
        id: &NodeId,
        member: Option<usize>,
        covariance: &DMatrix<f64>,
        rigidity: &Rigidity,
    ) -> Result<(Vec<f64>, Vec<Vec<f64>>), &'static str> {
        let member = member.ok_or(
            "The gradient methods take only still nodes with two-way links in the last seconds.",
        )?;
        let Some(point) = self.descent.points.get(member) else {
            return Err("The clock-gradient method estimates clocks only.");
        };
        let can_flip = rigidity.flips.iter().any(|flip| flip.nodes.contains(id));
        if can_flip || rigidity.loose_nodes.contains(id) {
            return Err(
                "Its links allow more than one position, and this method cannot weigh them.",
            );
        }
        let d = self.network.dimensions;
        let first = 2 * self.window.members.len() + d * member;
        let spread = covariance.view((first, first), (d, d));
        let rows = spread.row_iter().map(|row| row.iter().copied().collect());
        (spread.trace() < MOST_SIGMA_M.powi(2))
            .then(|| (point.as_slice()[..d].to_vec(), rows.collect()))
            .ok_or("The descent does not fix it to within metres.")
    }

    /// Over each member's two clock unknowns, then the positions; and the noise of one term.
    fn covariance(&self) -> (DMatrix<f64>, f64) {
        let (n, terms) = (self.window.members.len(), &self.descent.terms);
        let dimensions = Dimensions::try_from(self.network.dimensions)
            .ok()
            .filter(|_| !self.descent.points.is_empty());
        let d = dimensions.map_or(0, Dimensions::count);
        let mut normal = DMatrix::<f64>::zeros((2 + d) * n, (2 + d) * n);
        for term in terms {
            let direction = self
                .descent
                .span(term)
                .and_then(|span| span.try_normalize(1e-9))
                .unwrap_or_default();
            let end = |end: usize, sign: f64| {
                let node = term.ends[end];
                let clock = [(2 * node, sign * term.stamps_m[end]), (2 * node + 1, sign)];
                clock.into_iter().chain(
                    (0..d).map(move |axis| (2 * n + d * node + axis, sign * direction[axis])),
                )
            };
            let row: Vec<(usize, f64)> = end(0, -1.0).chain(end(1, 1.0)).collect();
            row.iter()
                .for_each(|a| row.iter().for_each(|b| normal[(a.0, b.0)] += a.1 * b.1));
        }
        let Some(eigen) = Some(normal)
            .filter(|_| n > 0)
            .and_then(|normal| normal.try_symmetric_eigen(1e-15, 100_000))
        else {
            return (
                DMatrix::from_element((2 + d) * n, (2 + d) * n, f64::NAN),
                0.0,
            );
        };
        let rank = dimensions.map_or(2 * n - 2, |dimensions| dimensions.least_directed_links(n));
        let squares: f64 = self
            .descent
            .misses_m()
            .map(|(_, miss_m)| miss_m * miss_m)
            .sum();
        let noise_m = (squares / terms.len().saturating_sub(rank).max(1) as f64)
            .sqrt()
            .max(LEAST_NOISE_M);
        // A link's lasting error is shared by all its flights.
        let sharing = if d > 0 { 2 * FLIGHTS_EACH_WAY } else { 0 };
        let variance = noise_m.powi(2) + sharing as f64 * self.network.link_bias_m.powi(2);
        let mut order: Vec<usize> = (0..eigen.eigenvalues.len()).collect();
        order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
        let mut scales = DVector::zeros(order.len());
        order[..rank]
            .iter()
            .for_each(|&k| scales[k] = variance / eigen.eigenvalues[k].max(1e-12));
        (
            &eigen.eigenvectors * DMatrix::from_diagonal(&scales) * eigen.eigenvectors.transpose(),
            noise_m,
        )
    }

    /// Against the first member's clock, which pins the scale that the objectives leave free.
    fn clock(
        &self,
        member: usize,
        clocks: &[AffineClock],
        covariance: &DMatrix<f64>,
    ) -> Option<Clock> {
        let counter = self.window.counter;
        let local_m = |member: usize| (clocks[0].beta - clocks[member].beta) / clocks[member].alpha;
        let nominal = |member: usize| self.window.origins[self.window.members[member]];
        let departure = local_m(member) / counter.metres_per_tick();
        let (own, base) = (
            nominal(member)?.plus(Span(departure.floor() as i64)),
            nominal(0)?,
        );
        let sigma = |rate: f64, offset: f64| {
            let terms = [
                (2 * member, rate),
                (2 * member + 1, offset),
                (0, -rate),
                (1, -offset),
            ];
            terms
                .iter()
                .flat_map(|a| {
                    terms
                        .iter()
                        .map(move |b| a.1 * b.1 * covariance[(a.0, b.0)])
                })
                .sum::<f64>()
                .max(0.0)
                .sqrt()
        };
        let mut clock = Clock::default();
        clock.ticks = counter.wrapped(own) as f64 + departure - departure.floor();
        clock.offset_s = (counter.span_near(base, own, Span(0)).0 as f64 + departure
            - departure.floor())
            / counter.hz;
        clock.offset_sigma_s =
            sigma(-self.descent.origins_m[0] / self.descent.unit_m, 1.0) / LIGHT_M_PER_S;
        clock.alpha = clocks[member].alpha / clocks[0].alpha;
        clock.beta_s = (counter.wrapped(base) as f64 - clock.alpha * clock.ticks) / counter.hz;
        clock.skew_ppm = 1e6 * (1.0 / clock.alpha - 1.0);
        clock.skew_sigma_ppm = 1e6 * sigma(1.0, 0.0) / self.descent.unit_m;
        (clock.beta_s + clock.skew_ppm + clock.offset_sigma_s + clock.skew_sigma_ppm)
            .is_finite()
            .then_some(clock)
    }

    fn links(&self, clocks: &[AffineClock]) -> Vec<LinkEstimate> {
        let (flights_m, points) = (self.window.mean_flights_m(clocks), &self.descent.points);
        let id = |member: usize| self.window.site.id(self.window.members[member]).clone();
        let mut links = Vec::new();
        for (a, b) in (0..clocks.len()).flat_map(|a| (0..clocks.len()).map(move |b| (a, b))) {
            let (out_m, back_m) = (flights_m[(a, b)], flights_m[(b, a)]);
            if out_m.is_finite() && (a < b || back_m.is_nan()) {
                let mut link = LinkEstimate::new(id(a), id(b));
                link.range_m = back_m.is_finite().then_some((out_m + back_m) / 2.0);
                let fitted_m = points
                    .get(a)
                    .zip(points.get(b))
                    .map(|(a, b)| (a - b).norm());
                link.residual_m = fitted_m
                    .map(|fitted_m| link.range_m.unwrap_or(out_m) - fitted_m)
                    .filter(|m| m.is_finite());
                link.receptions = self
                    .window
                    .flights
                    .iter()
                    .filter(|flight| flight.ends == [a, b] || flight.ends == [b, a])
                    .count() as u64;
                links.push(link);
            }
        }
        links
    }

    fn warnings(&self, noise_m: f64) -> Vec<Warning> {
        let mut warnings = Vec::new();
        if noise_m > POOR_FIT_M || !self.converged {
            let end = if self.converged {
                "came to rest"
            } else {
                "ran out of steps"
            };
            let message = format!(
                "The descent {end} with misses of about {noise_m:.2} m. Use the default method."
            );
            warnings.push(Warning::new(WarningCode::PoorFit, message, Vec::new()));
        }
        if !self.descent.points.is_empty() && self.network.antenna_delay_ns.is_none() {
            let message = "This method takes the antenna delay as 0. \
                           State antenna_delay_ns, or use the default method.";
            warnings.push(Warning::new(
                WarningCode::UnknownDelay,
                message.into(),
                Vec::new(),
            ));
        }
        warnings
    }
}
