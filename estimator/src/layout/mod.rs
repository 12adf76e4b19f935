//! Lays out the still nodes from the lengths of their links, and says how sure that is.
//!
//! Positions, antenna delays and the clock terms that links leave open are fitted together. The
//! steps are: keep the rigid core, search for its minima, check the survey, weigh the minima, and
//! choose the frame.

mod axes;
mod covariance;
mod frame;
mod gather;
mod grow;
mod loss;
mod matrix;
mod misfit;
mod passing;
mod point;
mod posterior;
mod problem;

mod refine;
mod rigid_core;
mod search;
mod start;
mod survey;

use chronoloc_api::Frame;
use nalgebra::Matrix3;

use crate::mobile::Mover;
use frame::Gauge;
use gather::Unknowns;
pub(crate) use gather::{ASYMMETRY_SHARE, METRES_PER_NS, Site};
pub(crate) use loss::{Loss, Stage};
pub(crate) use point::{Placing, Plane, Sphere, Spot};
use posterior::Posterior;
pub(crate) use posterior::is_distinct;
pub(crate) use problem::{Point, Vertex};
use problem::{Problem, Source};
use refine::Refiner;
use search::Search;

/// Work allowed for a search, in nominal nanoseconds: a floor, and a share for each link.
const BUDGET: usize = 40_000_000;
const BUDGET_PER_LINK: usize = 1_000_000;
const MOST_BUDGET: usize = 4_000_000_000;
/// Each pass but the last lets go of anchors or of nodes.
const MOST_PASSES: usize = 8;
/// A blocked link is worth the name from this excess on.
const LEAST_SUSPECT_M: f64 = 0.25;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Unplaced {
    #[default]
    NoLinks,
    Loose,
    /// Its position would have this sigma.
    TooUncertain(f64),
    SharedId,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub point: Point,
    pub covariance: Matrix3<f64>,
    pub rival: Option<Point>,
    pub surveyed: bool,
}

/// A value and its variance.
pub(crate) type Uncertain = (f64, f64);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Placement {
    pub place: Result<Place, Unplaced>,
    /// What its antenna delay adds to the stated one, in metres.
    pub delay_m: Option<Uncertain>,
    /// What to add to its clock: an offset at `Layout::time_s`, and a rate.
    pub clock: Option<[Uncertain; 2]>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Layout {
    pub frame: Frame,
    /// By node number. Nodes met later are missing.
    pub placements: Vec<Placement>,
    /// By link number: its fitted length less the stated delay, and whether it is suspect.
    pub links: Vec<Option<(f64, bool)>>,
    pub shared_delay_m: Option<Uncertain>,
    /// The share of the positions' variance that the shared delay causes.
    pub delay_share: f64,
    /// Anchors that are not where they are said to be.
    pub released: Vec<usize>,
    /// Links that read shorter than the layout allows, and tapes that it breaks, with how much.
    pub short_links: Vec<([usize; 2], f64)>,
    pub broken_tapes: Vec<([usize; 2], f64)>,
    /// Links beyond those needed to fix the layout, by which a bad one can be noticed.
    pub spare_links: usize,
    pub has_rates: bool,
    pub time_s: f64,
    pub cost: f64,
    pub steps: u64,
    pub converged: bool,
    pub work: usize,
}

/// A problem, and its answer.
struct Fit {
    problem: Problem,
    gauge: Gauge,
    posterior: Posterior,
    /// The cheapest minima, as starts.
    minima: Vec<Vec<Option<Point>>>,
    /// Whether clear links explain all the data.
    solved: bool,
    spare_links: usize,
}

impl Fit {
    /// Whether it has rivals, or few links to check it beyond those that are blocked.
    fn is_in_doubt(&self) -> bool {
        let guess = &self.posterior.best.guess;
        let blocked: f64 = self
            .problem
            .rows
            .iter()
            .map(|row| row.loss.at(row.residual_m(guess), Stage::FINAL).blocked)
            .sum();
        let unchecked = (self.spare_links as f64) < if self.solved { 1.0 } else { 4.0 * blocked };
        self.problem
            .vertices
            .iter()
            .any(|vertex| !vertex.is_anchor())
            && (unchecked || self.posterior.rivals.iter().any(Option::is_some))
    }
}

fn budget(problem: &Problem) -> usize {
    (BUDGET + BUDGET_PER_LINK * problem.rows.len()).min(MOST_BUDGET)
}

impl Layout {
    pub fn place(&self, node: usize) -> Option<&Place> {
        self.placements.get(node)?.place.as_ref().ok()
    }

    /// `earlier` holds the positions last reported, by node number; the frame is kept to them.
    pub fn new(
        site: Site,
        movers: &[Option<Mover>],
        shared_ids: &[usize],
        earlier: &[Option<Point>],
    ) -> Self {
        let mut layout = Layout {
            converged: true,
            time_s: site.time_s(),
            ..Layout::default()
        };
        let mut included = layout.admit(site, shared_ids);
        for pass in 0..MOST_PASSES {
            let (problem, unknowns) = layout.core_problem(site, &mut included);
            let earlier: Vec<_> = problem
                .vertices
                .iter()
                .map(|v| earlier.get(v.node).copied().flatten())
                .collect();
            let Some(mut fit) = layout.fit(problem, &earlier, Vec::new()) else {
                break;
            };
            layout.has_rates |= fit.problem.has_rates();
            if pass == 0 && !fit.solved && layout.release_anchors(&fit) {
                continue;
            }
            if fit.is_in_doubt()
                && let Some(problem) =
                    passing::with_waypoints(site, movers, &fit.problem, &unknowns)
            {
                fit = layout
                    .fit(problem, &earlier, std::mem::take(&mut fit.minima))
                    .unwrap_or(fit);
            }
            // A node too uncertain to report would also spoil the frame of the rest.
            let uncertain = too_uncertain(&fit.problem, &fit.posterior);
            for &(vertex, sigma_m) in &uncertain {
                let node = fit.problem.vertices[vertex].node;
                included[node] = false;
                layout.placements[node].place = Err(Unplaced::TooUncertain(sigma_m));
            }
            if uncertain.is_empty() {
                axes::choose_frame(site, &fit.problem, &fit.gauge, &mut fit.posterior, &earlier);
                layout.record(site, &fit, &unknowns);
                break;
            }
        }
        layout
    }

    fn fit(
        &mut self,
        problem: Problem,
        earlier: &[Option<Point>],
        mut starts: Vec<Vec<Option<Point>>>,
    ) -> Option<Fit> {
        // A lone node would only be put at the origin.
        problem
            .vertices
            .iter()
            .enumerate()
            .find(|(number, vertex)| *number > 0 || vertex.is_anchor())?;
        let (refiner, gauge) = (Refiner::new(&problem), Gauge::of(&problem));
        let mut search = Search::new(&refiner, &gauge);
        starts.push(earlier.to_vec());
        search.run(&starts, budget(&problem));
        let minima = search
            .minima
            .iter()
            .take(24)
            .map(|minimum| minimum.start(&problem))
            .collect();
        let solved = search.is_solved();
        let posterior = posterior::weigh(&refiner, &gauge, search.minima, earlier)?;
        let spare_links =
            misfit::misfit(&refiner, &gauge, &posterior.best.guess, |_| true).1 as usize;
        self.work += refiner.work.get();
        self.steps += refiner.steps.get();
        Some(Fit {
            problem,
            gauge,
            posterior,
            minima,
            solved,
            spare_links,
        })
    }

    /// Returns whether any anchor is not where it is said to be.
    fn release_anchors(&mut self, fit: &Fit) -> bool {
        for vertex in
            survey::misplaced_anchors(&fit.problem, &fit.posterior.best, budget(&fit.problem))
        {
            let node = fit.problem.vertices[vertex].node;
            self.placements[node].place = Err(Unplaced::Loose);
            self.released.push(node);
        }
        !self.released.is_empty()
    }

    /// Starts every node off unplaced, but for anchors. Returns those that take part.
    fn admit(&mut self, site: Site, shared_ids: &[usize]) -> Vec<bool> {
        let mut included = vec![false; site.roster.len()];
        let links = site
            .clocks
            .links
            .all
            .iter()
            .filter(|link| link.receptions() > 0.0)
            .flat_map(|link| link.ends);
        let tapes = site
            .network
            .distances
            .iter()
            .flat_map(|tape| [&tape.a, &tape.b])
            .filter_map(|id| site.roster.find(id));
        links.chain(tapes).for_each(|node| included[node] = true);
        for (node, included) in included.iter_mut().enumerate() {
            let vertex = site.vertex(node, false);
            let place = match () {
                () if vertex.is_anchor() => Ok(Place {
                    point: vertex.pinned(Point::zeros()),
                    covariance: Matrix3::zeros(),
                    rival: None,
                    surveyed: true,
                }),
                () if shared_ids.contains(&node) => Err(Unplaced::SharedId),
                () if *included => Err(Unplaced::Loose),
                () => Err(Unplaced::NoLinks),
            };
            *included = (*included || vertex.is_anchor())
                && !site.roster.is_mobile(node)
                && !shared_ids.contains(&node);
            self.placements.push(Placement {
                place,
                delay_m: None,
                clock: None,
            });
        }
        included
    }

    fn core_problem(&mut self, site: Site, included: &mut [bool]) -> (Problem, Vec<Unknowns>) {
        let (problem, unknowns) = site.problem(included, &self.released);
        let core = rigid_core::rigid_core(&problem);
        if !core.contains(&false) {
            return (problem, unknowns);
        }
        self.work += 20_000 * problem.rows.len();
        problem
            .vertices
            .iter()
            .zip(core)
            .for_each(|(vertex, held)| included[vertex.node] = held);
        site.problem(included, &self.released)
    }

    fn record(&mut self, site: Site, fit: &Fit, unknowns: &[Unknowns]) {
        let Fit {
            problem,
            gauge,
            posterior,
            ..
        } = fit;
        let best = &posterior.best;
        let extra = |number: Option<usize>| {
            number.map(|extra| (best.guess.extras[extra], posterior.spread.extras[extra]))
        };
        for (number, (vertex, own)) in problem.vertices.iter().zip(unknowns).enumerate() {
            let delays = [extra(own.shared_delay), extra(own.board_delay)]
                .into_iter()
                .flatten();
            self.placements[vertex.node] = Placement {
                place: Ok(Place {
                    point: vertex.pinned(posterior.points[number]),
                    covariance: posterior.spread.points[number],
                    rival: posterior.rivals[number],
                    surveyed: vertex.is_anchor(),
                }),
                delay_m: delays
                    .reduce(|a, b| (a.0 + b.0, a.1 + b.1))
                    .filter(|_| !problem.incident[number].is_empty()),
                clock: (!problem.incident[number].is_empty()).then(|| {
                    [own.offset, own.rate].map(|number| extra(number).unwrap_or_default())
                }),
            };
        }
        self.links = vec![None; site.clocks.links.all.len()];
        for row in &problem.rows {
            let (residual_m, ends) = (
                row.residual_m(&best.guess),
                row.ends.map(|end| problem.vertices[end].node),
            );
            match row.source {
                Source::Link(link) => {
                    let suspect = residual_m > LEAST_SUSPECT_M
                        && row.loss.at(residual_m, Stage::FINAL).blocked > 0.8;
                    self.links[link] = Some((row.value_m - residual_m, suspect));
                    self.short_links
                        .extend(survey::is_short(row, &best.guess).then_some((ends, residual_m)));
                }
                Source::Tape if residual_m.abs() > 10.0 * row.loss.sigma_m => {
                    self.broken_tapes.push((ends, residual_m))
                }
                Source::Tape | Source::Difference | Source::Waypoint => {}
            }
        }
        self.frame = gauge.frame();
        self.shared_delay_m = extra(problem.shared_delay()).filter(|_| !problem.rows.is_empty());
        self.delay_share = posterior.spread.delay_share;
        self.spare_links = fit.spare_links;
        (self.cost, self.converged) = (best.cost, best.converged);
    }
}

/// Vertices whose own basin is wider than a position is worth, with their sigmas. Only the worst
/// are named, since they widen the others' through the frame.
fn too_uncertain(problem: &Problem, posterior: &Posterior) -> Vec<(usize, f64)> {
    let points = &posterior.points;
    let radius_m = (posterior::scatter(points) / points.len() as f64).sqrt();
    // Clock rates that one round leaves open bend the layout in ways that a sigma does not describe.
    let limit_m = if problem.has_rates() {
        1.0
    } else {
        radius_m.clamp(3.0, 10.0)
    };
    let sigmas_m: Vec<f64> = posterior
        .basins
        .iter()
        .map(|covariance| covariance.trace().sqrt())
        .collect();
    let worst_m = sigmas_m.iter().copied().fold(0.0, f64::max);
    let named = sigmas_m.into_iter().enumerate();
    named
        .filter(|&(_, sigma_m)| {
            !sigma_m.is_finite() || (worst_m > limit_m && sigma_m > 0.6 * worst_m)
        })
        .collect()
}
