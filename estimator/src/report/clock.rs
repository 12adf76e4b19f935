//! Publishes each node's clock against the reference node's.

use chronoloc_api::{Clock, LIGHT_M_PER_S};

use super::Report;
use crate::{
    model::{ClockEstimate, Sym2},
    observations::{LinkKind, Observations},
    params::{ASYMMETRY_SHARE, CRYSTAL_RATE, EPOCH_S},
    site::Site,
    solution::ClockCorrection,
    ticks::{Span, Stamp},
};

/// Keeps the reference for as long as it is heard. A new one is the first by id in the largest
/// group of tied clocks.
pub(super) fn choose_reference(
    site: &Site,
    observations: &Observations,
    current: Option<usize>,
) -> Option<usize> {
    let (now_s, mut group_sizes) = (observations.now_s, vec![0; site.len()]);
    for clock in observations.nodes.iter().filter_map(|node| node.clock) {
        group_sizes[clock.group] += 1;
    }
    let rank = |&node: &usize| {
        let (heard, clock) = (observations.nodes[node], observations.nodes[node].clock?);
        Some((
            !heard.is_stale(now_s),
            !site.is_mobile(node),
            !heard.shares_id(now_s),
            group_sizes[clock.group],
            clock.sends,
        ))
    };
    let candidates = site.by_id().iter().rev().copied().chain(current);
    candidates
        .max_by_key(rank)
        .filter(|node| rank(node).is_some())
}

/// A counter at the clocks' instant: `origin` plus the estimate's offset.
#[derive(Clone, Copy)]
struct Reading {
    origin: Stamp,
    estimate: ClockEstimate,
}

impl Report<'_> {
    /// By node number.
    pub(super) fn clocks(&self) -> Vec<Option<Clock>> {
        let (mut clocks, mut is_repeated) =
            (vec![None; self.site.len()], vec![false; self.site.len()]);
        for link in self
            .observations
            .links
            .iter()
            .filter(|link| link.is_repeated())
        {
            link.ends.iter().for_each(|&end| is_repeated[end] = true);
        }
        let Some((reference, base)) = self
            .reference
            .and_then(|node| Some((node, self.reading(node, node, is_repeated[node])?)))
        else {
            return clocks;
        };
        // No link can tell a board's transmit delay from its receive delay, nor from its offset.
        let lasting = Sym2::diagonal(
            2.0 * (ASYMMETRY_SHARE * self.site.network.link_bias_m).powi(2),
            0.0,
        );
        for (node, hops) in self.hops(reference).into_iter().enumerate() {
            if let Some(own) = self.reading(node, reference, is_repeated[node]) {
                let path = base
                    .estimate
                    .covariance
                    .plus(lasting)
                    .scaled(f64::from(hops.unwrap_or(1)));
                let covariance = own
                    .estimate
                    .covariance
                    .plus(path)
                    .scaled(f64::from(node != reference));
                clocks[node] = self.clock(own, base, covariance);
            }
        }
        clocks
    }

    /// Two-way hops from the reference.
    fn hops(&self, reference: usize) -> Vec<Option<u32>> {
        let two_way = self
            .observations
            .links
            .iter()
            .filter(|link| link.kind == LinkKind::Stamped && link.is_two_way());
        let (mut hops, mut hop) = (vec![None; self.site.len()], 0);
        hops[reference] = Some(0);
        while hops.contains(&Some(hop)) {
            for [from, to] in two_way
                .clone()
                .flat_map(|link| [link.ends, [link.ends[1], link.ends[0]]])
            {
                hops[to] = hops[to].or((hops[from] == Some(hop)).then_some(hop + 1));
            }
            hop += 1;
        }
        hops
    }

    /// The node's clock, if something ties it to the reference's: two-way links, or its position.
    fn reading(&self, node: usize, reference: usize, is_repeated: bool) -> Option<Reading> {
        let heard = self.heard(node);
        let base = self
            .heard(reference)
            .clock
            .filter(|_| !self.shares_id(node))?;
        let Some(own) = heard.clock else {
            let ((estimate, segment), (origin, current)) =
                (self.track(node)?.clock?, heard.origin?);
            let origin = origin.plus(self.observations.clock_lag);
            return (segment == current as u16 && !base.is_chained)
                .then_some(Reading { origin, estimate });
        };
        let correction = self.solution.clock(node).filter(|_| !own.is_chained);
        let mut estimate = own.estimate;
        // An open rate was solved for one state of the window, which later rounds have replaced.
        let is_outdated = |own: &ClockCorrection| {
            own.rate.variance > 0.0
                && is_repeated
                && self.observations.clock_s != self.solution.clock_s
        };
        let correction = correction.filter(|own| !is_outdated(own));
        if own.group != base.group
            && (correction.is_none() || base.is_chained || self.solution.clock(reference).is_none())
        {
            return None;
        }
        if let Some(correction) = correction {
            let (offset, rate) = (correction.offset_m, correction.rate);
            estimate.state[0] +=
                offset.mean + rate.mean * (self.observations.clock_s - self.solution.clock_s);
            estimate.state[1] += rate.mean;
            estimate.covariance = estimate
                .covariance
                .plus(Sym2::diagonal(offset.variance, rate.variance));
        } else if !is_repeated && !own.is_chained {
            // One round leaves the rate open, and with it the offset within the epoch.
            let open = Sym2::diagonal(
                (0.25 * EPOCH_S * CRYSTAL_RATE).powi(2),
                CRYSTAL_RATE * CRYSTAL_RATE,
            );
            estimate.covariance = estimate.covariance.plus(open);
        }
        Some(Reading {
            origin: own.origin,
            estimate,
        })
    }

    fn clock(&self, own: Reading, base: Reading, covariance: Sym2) -> Option<Clock> {
        let counter = self.observations.counter;
        let [(whole, fraction), (base_whole, base_fraction)] = [own, base].map(|reading| {
            let ticks = reading.estimate.state[0] / counter.metres_per_tick();
            (
                reading.origin.plus(Span(ticks.floor() as i64)),
                ticks - ticks.floor(),
            )
        });
        let ahead =
            counter.span_near(base_whole, whole, Span(0)).0 as f64 + fraction - base_fraction;
        let skew = (own.estimate.state[1] - base.estimate.state[1])
            / (LIGHT_M_PER_S + base.estimate.state[1]);
        let mut clock = Clock::default();
        clock.ticks = counter.wrapped(whole) as f64 + fraction;
        clock.offset_s = ahead / counter.hz;
        clock.offset_sigma_s = covariance.offset.sqrt() / LIGHT_M_PER_S;
        clock.skew_ppm = 1e6 * skew;
        clock.skew_sigma_ppm = 1e6 * covariance.rate.sqrt() / LIGHT_M_PER_S;
        clock.alpha = 1.0 / (1.0 + skew);
        clock.beta_s = (counter.wrapped(base_whole) as f64 + base_fraction
            - clock.alpha * clock.ticks)
            / counter.hz;
        (clock.beta_s + clock.offset_s + clock.offset_sigma_s + clock.skew_sigma_ppm)
            .is_finite()
            .then_some(clock)
    }
}
