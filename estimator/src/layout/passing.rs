//! Adds moving nodes' waypoints to a layout problem.

use super::{
    gather::{BOARD_SHARE, Site, Unknowns, merged},
    loss::Loss,
    problem::{Extra, Problem, Row, Source, Vertex},
};
use crate::mobile::{Mover, Snapshot};

const MOST_WAYPOINTS: usize = 20;
/// Larger layouts have links enough of their own.
const MOST_NODES: usize = 40;
const WALKING_M_PER_S: f64 = 1.0;
const BLOCKED: f64 = 0.15;

/// `problem` with a vertex for each waypoint that has a leg to spare, if there are any.
pub(super) fn with_waypoints(
    site: Site,
    movers: &[Option<Mover>],
    problem: &Problem,
    unknowns: &[Unknowns],
) -> Option<Problem> {
    if problem.vertices.len() > MOST_NODES || problem.has_rates() {
        return None;
    }
    let mut waypoints: Vec<(usize, usize, &Snapshot)> = Vec::new();
    for &node in site.roster.by_id() {
        // A waypoint says nothing of where a node is that has moved since.
        let current = |snapshot: &&Snapshot| {
            site.clocks
                .moves
                .iter()
                .all(|&(_, time_s)| time_s < snapshot.time_s)
        };
        let kept = movers
            .get(node)
            .into_iter()
            .flatten()
            .flat_map(|mover| &mover.waypoints.kept);
        waypoints.extend(
            kept.filter(current)
                .enumerate()
                .map(|(turn, snapshot)| (turn, node, snapshot)),
        );
    }
    waypoints.sort_by_key(|waypoint| waypoint.0);
    let (mut vertices, mut extras, mut rows) = (
        problem.vertices.clone(),
        problem.extras.clone(),
        problem.rows.clone(),
    );
    let mut board_delays = vec![None; site.roster.len()];
    for (_, node, snapshot) in waypoints {
        let tied = |leg: &crate::mobile::Leg| {
            let peer = problem
                .vertices
                .iter()
                .position(|vertex| vertex.node == leg.peer)?;
            problem.vertices[peer]
                .offset
                .is_none()
                .then_some((peer, *leg))
        };
        let legs: Vec<_> = snapshot.legs.iter().filter_map(tied).collect();
        let (vertex, constant) = (
            site.vertex(node, false),
            legs.iter().find(|leg| leg.1.sign != 0.0),
        );
        if legs.len() <= vertex.freedom() + usize::from(constant.is_some())
            || vertices.len() == problem.vertices.len() + MOST_WAYPOINTS
        {
            continue;
        }
        let mut add = |extra: Extra| {
            extras.push(extra);
            extras.len() - 1
        };
        let offset = constant.map(|_| add(Extra::Offset));
        let unstated = site.roster.description(node).antenna_delay_ns.is_none();
        let board = unstated.then(|| {
            *board_delays[node].get_or_insert_with(|| {
                add(Extra::BoardDelay(
                    BOARD_SHARE * site.network.link_bias_m + 1e-3,
                ))
            })
        });
        let constant_m = constant.map_or(0.0, |leg| leg.1.sign * leg.1.length_m);
        rows.extend(legs.iter().map(|&(peer, leg)| {
            let delays = [
                problem.shared_delay().filter(|_| unstated),
                board,
                unknowns[peer].shared_delay,
                unknowns[peer].board_delay,
            ];
            let terms = delays
                .into_iter()
                .flatten()
                .map(|extra| (extra, 0.5))
                .chain(offset.map(|extra| (extra, leg.sign)));
            let stated_m = 0.5 * (site.stated_delay_m(node) + site.stated_delay_m(leg.peer));
            let sigma_m = site
                .network
                .link_bias_m
                .hypot(site.clocks.noise_m())
                .hypot(WALKING_M_PER_S * leg.age_s);
            Row {
                ends: [vertices.len(), peer],
                source: Source::Waypoint,
                value_m: leg.length_m - stated_m - leg.sign * constant_m,
                loss: Loss {
                    sigma_m,
                    blocked: BLOCKED,
                },
                terms: merged(terms),
            }
        }));
        let level = problem
            .vertices
            .iter()
            .filter(|vertex| vertex.fixed[2].is_some())
            .count()
            >= 3;
        vertices.push(if level {
            Vertex { offset, ..vertex }
        } else {
            Vertex {
                node,
                fixed: [None; 3],
                height_range: None,
                offset,
            }
        });
    }
    let nodes = problem.vertices.len();
    (vertices.len() > nodes).then(|| Problem {
        nodes,
        ..Problem::new(problem.dimensions, vertices, extras, rows)
    })
}
