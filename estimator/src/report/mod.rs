//! Writes what the estimator knows as an [`Estimate`].

mod clock;
mod reasons;
mod warnings;

use chronoloc_api::{
    AntennaDelay, Estimate, LinkEstimate, NodeEstimate, SolverSummary, Status, StopReason,
};
use nalgebra::Matrix3;

use crate::{
    clocks::LinkKind,
    layout::{Layout, METRES_PER_NS, Point, Site, Uncertain},
    mobile::Mover,
    timeline::Timeline,
};
pub(crate) use clock::choose_reference;

/// A moving node's link is dropped from the list after this long unheard.
const CONTACT_S: f64 = 5.0;

pub(crate) struct Report<'a> {
    pub site: Site<'a>,
    pub timeline: &'a Timeline,
    pub layout: &'a Layout,
    pub movers: &'a [Option<Mover>],
    pub reference: Option<usize>,
    /// Restarts and the like are reported from this time on.
    pub events_since_s: f64,
}

impl Report<'_> {
    /// Everything but the round's time and number, and the rigidity.
    pub fn estimate(&self) -> Estimate {
        let mut estimate = Estimate::default();
        let clocks = self.clocks();
        estimate.frame = self.layout.frame;
        estimate.reference_node = self.reference.map(|node| self.site.roster.id(node).clone());
        estimate.antenna_delay = self
            .layout
            .shared_delay_m
            .map(|delay| antenna_delay(delay, 0.0));
        estimate.nodes = self
            .site
            .roster
            .by_id()
            .iter()
            .map(|&node| {
                let mut described = self.node(node);
                described.clock = clocks[node];
                described
            })
            .collect();
        estimate.links = self.links();
        estimate.solver = self.solver();
        estimate.warnings = self.warnings(&estimate);
        estimate
    }

    fn mover(&self, node: usize) -> Option<&Mover> {
        self.movers.get(node)?.as_ref()
    }

    fn instant_s(&self) -> f64 {
        self.site
            .clocks
            .instant_s()
            .map_or(0.0, |instant| instant.1)
    }

    fn vector(&self, point: Point) -> Vec<f64> {
        point.as_slice()[..self.site.network.dimensions].to_vec()
    }

    fn node(&self, node: usize) -> NodeEstimate {
        let mut out = NodeEstimate::new(self.site.roster.id(node).clone());
        out.mobile = self.site.roster.is_mobile(node);
        if let Some(heard) = self.timeline.nodes.get(node) {
            out.silent_s = heard
                .last_heard_s
                .map(|last_s| (self.timeline.now_s() - last_s).max(0.0));
            out.stale = out
                .silent_s
                .is_none_or(|silent_s| silent_s > heard.patience_s());
        } else {
            out.stale = true;
        }
        let found = match (self.mover(node), self.layout.placements.get(node)) {
            _ if out.mobile && self.shares_id(node) => Err(reasons::SHARED_ID.to_owned()),
            (Some(mover), _) => mover
                .fix(self.instant_s())
                .map_err(reasons::lost)
                .map(|fix| {
                    out.velocity = Some(self.vector(fix.velocity));
                    (fix.point, fix.covariance, fix.rival)
                }),
            (None, Some(placement)) if !out.mobile => {
                out.antenna_delay = placement
                    .delay_m
                    .map(|delay| antenna_delay(delay, self.site.stated_delay_m(node)));
                placement
                    .place
                    .map_err(|why| self.unplaced(node, why))
                    .map(|place| {
                        out.anchor = place.surveyed;
                        (place.point, place.covariance, place.rival)
                    })
            }
            _ if out.mobile && out.silent_s.is_some() => Err(reasons::NO_STILL_PEER.to_owned()),
            _ => Err(self.unplaced(node, Default::default())),
        };
        match found {
            Ok((point, covariance, rival)) => self.locate(&mut out, point, covariance, rival),
            Err(reason) => out.reason = Some(reason),
        }
        out
    }

    fn locate(
        &self,
        out: &mut NodeEstimate,
        point: Point,
        covariance: Matrix3<f64>,
        rival: Option<Point>,
    ) {
        let mut covariance = 0.5 * (covariance + covariance.transpose());
        // Rounding can leave an axis that the frame fixes a hair below zero.
        covariance.set_diagonal(&covariance.diagonal().map(|variance| variance.max(0.0)));
        out.status = if rival.is_some() {
            Status::Ambiguous
        } else {
            Status::Located
        };
        out.position = Some(self.vector(point));
        out.covariance = Some(
            (0..self.site.network.dimensions)
                .map(|axis| self.vector(covariance.column(axis).into()))
                .collect(),
        );
        out.rival_position = rival.map(|rival| self.vector(rival));
        out.reason = rival.map(|rival| reasons::ambiguous(rival - point));
    }

    fn shares_id(&self, node: usize) -> bool {
        self.timeline
            .nodes
            .get(node)
            .is_some_and(|heard| heard.shares_id(self.timeline.now_s()))
    }

    fn links(&self) -> Vec<LinkEstimate> {
        let (site, roster) = (self.site, self.site.roster);
        let mut rank = vec![0; roster.len()];
        roster
            .by_id()
            .iter()
            .enumerate()
            .for_each(|(place, &node)| rank[node] = place);
        let mut links = Vec::with_capacity(site.clocks.links.all.len());
        let mut add =
            |[a, b]: [usize; 2], range_m: Option<f64>, fill: &dyn Fn(&mut LinkEstimate)| {
                let [a, b] = if range_m.is_some() && rank[b] < rank[a] {
                    [b, a]
                } else {
                    [a, b]
                };
                let mut link = LinkEstimate::new(roster.id(a).clone(), roster.id(b).clone());
                link.range_m = range_m;
                fill(&mut link);
                links.push((
                    (
                        rank[a].min(rank[b]),
                        rank[a].max(rank[b]),
                        range_m.is_none(),
                    ),
                    link,
                ));
            };
        for (number, link) in site.clocks.links.all.iter().enumerate() {
            if link.kind == LinkKind::Moving || link.receptions() == 0.0 {
                continue;
            }
            let (length_m, fit) = (
                site.length_m(link).0,
                self.layout.links.get(number).copied().flatten(),
            );
            let ends = if link.ways[0].flights.count > 0.0 {
                link.ends
            } else {
                [link.ends[1], link.ends[0]]
            };
            add(ends, link.is_two_way().then_some(length_m), &|out| {
                out.residual_m = fit.map(|(fitted_m, _)| length_m - fitted_m);
                out.suspect = link.blocked_now || fit.is_some_and(|(_, suspect)| suspect);
                out.noise_m = Some(link.noise_m);
                out.receptions = link.receptions() as u64;
            });
        }
        for (node, mover) in self
            .movers
            .iter()
            .enumerate()
            .filter_map(|(node, mover)| Some((node, mover.as_ref()?)))
        {
            for (&peer, contact) in mover
                .contacts
                .iter()
                .filter(|(_, contact)| self.instant_s() - contact.time_s < CONTACT_S)
            {
                let ends = if contact.lengths_m[0].is_some() {
                    [peer, node]
                } else {
                    [node, peer]
                };
                add(
                    ends,
                    contact.lengths_m[0]
                        .zip(contact.lengths_m[1])
                        .map(|(heard, sent)| 0.5 * (heard + sent)),
                    &|out| {
                        (out.residual_m, out.suspect) =
                            (Some(contact.residual_m), contact.blocked > 0.5);
                        out.receptions = contact.receptions;
                    },
                );
            }
        }
        let mut order: Vec<_> = links
            .iter()
            .enumerate()
            .map(|(at, (key, _))| (*key, at))
            .collect();
        order.sort_unstable();
        // A sender that only at times gives no `tx` has two entries for one link.
        order.dedup_by_key(|&mut ((a, b, _), _)| (a, b));
        order
            .into_iter()
            .map(|(_, at)| links[at].1.clone())
            .collect()
    }

    fn solver(&self) -> SolverSummary {
        let (clocks, tally) = (self.site.clocks, self.site.clocks.tally());
        let movers = || self.movers.iter().flatten();
        let mut solver = SolverSummary::default();
        solver.iterations = clocks.iterations + self.layout.steps;
        solver.cost = self.layout.cost;
        solver.receptions_used = tally.used + movers().map(|mover| mover.used).sum::<u64>();
        solver.receptions_rejected = tally.rejected
            + self.timeline.dropped
            + movers().map(|mover| mover.rejected).sum::<u64>();
        solver.stop_reason = match (
            solver.receptions_used,
            clocks.converged && self.layout.converged,
        ) {
            (0, _) => StopReason::NoData,
            (_, true) => StopReason::Converged,
            (_, false) => StopReason::IterationLimit,
        };
        solver
    }
}

fn antenna_delay((delay_m, variance): Uncertain, stated_m: f64) -> AntennaDelay {
    AntennaDelay::new(
        (stated_m + delay_m) / METRES_PER_NS,
        variance.max(0.0).sqrt() / METRES_PER_NS,
    )
}
