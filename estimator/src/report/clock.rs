//! Publishes each node's clock against the reference node's.

use chronoloc_api::{Clock, LIGHT_M_PER_S};

use super::Report;
use crate::{
    clocks::{ClockState, Sym2},
    layout::{ASYMMETRY_SHARE, Site},
    ticks::Span,
    timeline::Timeline,
};

/// What one round leaves unknown of a rate: 20 ppm.
const UNKNOWN_RATE: f64 = 20e-6 * LIGHT_M_PER_S;

/// Keeps the reference for as long as it is heard. A new one is the first by id in the largest
/// group of tied clocks.
pub(crate) fn choose_reference(
    site: Site,
    timeline: &Timeline,
    current: Option<usize>,
) -> Option<usize> {
    let rank = |node: usize| {
        let heard = timeline.nodes.get(node)?;
        let fresh = timeline.now_s() - heard.last_heard_s? <= heard.patience_s();
        site.clocks.newest(node)?;
        let sends = site
            .clocks
            .links
            .sent
            .get(node)
            .is_some_and(|&sent| sent > 0);
        Some((
            fresh,
            !site.roster.is_mobile(node),
            !heard.shares_id(timeline.now_s()),
            site.clocks.tied.size(node),
            sends,
        ))
    };
    let candidates = current
        .into_iter()
        .chain(site.roster.by_id().iter().copied());
    candidates
        .filter_map(|node| Some((std::cmp::Reverse(rank(node)?), node)))
        .min_by_key(|entry| entry.0)
        .map(|entry| entry.1)
}

impl Report<'_> {
    /// By node number.
    pub(super) fn clocks(&self) -> Vec<Option<Clock>> {
        let nodes = self.site.roster.len();
        let Some(reference) = self.reference else {
            return vec![None; nodes];
        };
        let (hops, repeated) = self.hops_and_repeats(reference);
        let state = |node: usize| self.state(node, reference, repeated[node]);
        let Some(base) = state(reference) else {
            return vec![None; nodes];
        };
        // No link can tell a board's transmit delay from its receive delay, nor from its offset.
        let lasting = (ASYMMETRY_SHARE * self.site.network.link_bias_m).powi(2);
        (0..nodes)
            .map(|node| {
                let own = state(node)?;
                let path = base
                    .covariance
                    .plus(Sym2::diagonal(2.0 * lasting, 0.0))
                    .scaled(f64::from(hops[node].unwrap_or(1)));
                let covariance = if node == reference {
                    Sym2::default()
                } else {
                    own.covariance.plus(path)
                };
                self.clock((node, own), (reference, base), covariance)
            })
            .collect()
    }

    /// Two-way hops from the reference, and whether each node has a link that was heard twice.
    fn hops_and_repeats(&self, reference: usize) -> (Vec<Option<u32>>, Vec<bool>) {
        let links = &self.site.clocks.links.all;
        let (mut hops, mut repeated) = (
            vec![None; self.site.roster.len()],
            vec![false; self.site.roster.len()],
        );
        for link in links.iter().filter(|link| link.is_repeated()) {
            link.ends.iter().for_each(|&end| repeated[end] = true);
        }
        hops[reference] = Some(0);
        for hop in 0.. {
            let mut reached = false;
            for link in links.iter().filter(|link| link.is_two_way()) {
                for [from, to] in [link.ends, [link.ends[1], link.ends[0]]] {
                    if hops[from] == Some(hop) && hops[to].is_none() {
                        (hops[to], reached) = (Some(hop + 1), true);
                    }
                }
            }
            if !reached {
                break;
            }
        }
        (hops, repeated)
    }

    /// The node's clock with the layout's correction, if something ties it to the reference.
    fn state(&self, node: usize, reference: usize, repeated: bool) -> Option<ClockState> {
        let (clocks, layout) = (self.site.clocks, self.layout);
        let correction = |node: usize| layout.placements.get(node)?.clock;
        let tied = clocks
            .newest(node)
            .filter(|_| clocks.tied.root(node) == clocks.tied.root(reference));
        let mut own = match (tied, self.mover(node)) {
            (Some(own), _) => own,
            (None, Some(mover)) => mover.clock(self.instant_s())?,
            (None, None) => clocks
                .newest(node)
                .filter(|_| correction(node).is_some() && correction(reference).is_some())?,
        };
        if let Some([offset, rate]) = correction(node) {
            own.state = [
                own.state[0] + offset.0 + rate.0 * (self.instant_s() - layout.time_s),
                own.state[1] + rate.0,
            ];
            own.covariance = own.covariance.plus(Sym2::diagonal(offset.1, rate.1));
        } else if tied.is_some() && !repeated {
            own.covariance = own.covariance.plus(Sym2::diagonal(
                (0.01 * UNKNOWN_RATE).powi(2),
                UNKNOWN_RATE.powi(2),
            ));
        }
        let current = own.segment == Some(self.timeline.nodes.get(node)?.segment());
        (current && !self.shares_id(node)).then_some(own)
    }

    /// The node's counter at the estimate's instant, in whole ticks and a fraction.
    fn reading(&self, node: usize, clock: ClockState) -> Option<(crate::ticks::Stamp, f64)> {
        let (coarse_s, own_s) = self.site.clocks.instant_s()?;
        // The states are departures from the clocks' own time, which lags the timeline's.
        let ticks = clock.state[0] / self.timeline.counter.metres_per_tick()
            + ((own_s - coarse_s) * self.timeline.counter.hz).round();
        Some((
            self.timeline
                .nominal_reading(node, coarse_s)?
                .plus(Span(ticks.floor() as i64)),
            ticks - ticks.floor(),
        ))
    }

    fn clock(
        &self,
        own: (usize, ClockState),
        base: (usize, ClockState),
        covariance: Sym2,
    ) -> Option<Clock> {
        let counter = self.timeline.counter;
        let (reading, base_reading) = (self.reading(own.0, own.1)?, self.reading(base.0, base.1)?);
        let ticks = |(whole, fraction): (_, f64)| counter.wrapped(whole) as f64 + fraction;
        let ahead = counter.span_near(base_reading.0, reading.0, Span(0)).0 as f64 + reading.1
            - base_reading.1;
        let skew = (own.1.state[1] - base.1.state[1]) / (LIGHT_M_PER_S + base.1.state[1]);
        let mut clock = Clock::default();
        clock.ticks = ticks(reading);
        clock.offset_s = ahead / counter.hz;
        clock.offset_sigma_s = covariance.offset.sqrt() / LIGHT_M_PER_S;
        clock.skew_ppm = 1e6 * skew;
        clock.skew_sigma_ppm = 1e6 * covariance.rate.sqrt() / LIGHT_M_PER_S;
        clock.alpha = 1.0 / (1.0 + skew);
        clock.beta_s = (ticks(base_reading) - clock.alpha * clock.ticks) / counter.hz;
        (clock.beta_s + clock.offset_s + clock.offset_sigma_s + clock.skew_sigma_ppm)
            .is_finite()
            .then_some(clock)
    }
}
