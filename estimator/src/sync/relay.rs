//! Carries time along two-way exchanges, to the nodes whose clocks the window does not tie: moving
//! tags, and anchors that hear nothing but tags.

use chronoloc_api::LIGHT_M_PER_S;

use super::exchange::PairClock;
use crate::{
    model::{ClockEstimate, Transition},
    observations::{ClockObservation, NodeObservation},
    params::{FORGET_COUNTER_S, MOBILE_WANDER},
    site::Site,
    ticks::{Counter, Span},
};

/// Gives a clock at network time `time_s` to each node that exchanges reach, breadth first.
pub(super) fn chain_clocks(
    pairs: &[PairClock],
    nodes: &mut [NodeObservation],
    site: &Site,
    time_s: f64,
    counter: Counter,
) {
    let is_current = |pair: &&PairClock| {
        let restarts = pair
            .ends
            .map(|end| nodes[end].last_restart_s.unwrap_or(f64::MIN));
        (time_s - pair.time_s).abs() < FORGET_COUNTER_S
            && pair.time_s + 1e-3 >= restarts[0].max(restarts[1])
    };
    let mut pairs: Vec<&PairClock> = pairs.iter().filter(is_current).collect();
    pairs.sort_by(|a, b| b.time_s.total_cmp(&a.time_s));
    let mut group_sizes = vec![0; nodes.len()];
    for clock in nodes.iter().filter_map(|node| node.clock) {
        group_sizes[clock.group] += 1;
    }
    let mut is_set: Vec<bool> = nodes
        .iter()
        .map(|node| node.clock.is_some_and(|own| group_sizes[own.group] > 1))
        .collect();
    if !pairs
        .iter()
        .any(|pair| is_set[pair.ends[0]] || is_set[pair.ends[1]])
    {
        let ends = pairs.iter().flat_map(|pair| [(pair, 0), (pair, 1)]);
        let Some((pair, end)) = ends
            .min_by_key(|(pair, end)| (site.is_mobile(pair.ends[*end]), site.id(pair.ends[*end])))
        else {
            return;
        };
        nodes[pair.ends[end]].clock = Some(ClockObservation {
            origin: pair.readings[end].plus(counter.span(time_s - pair.time_s)),
            estimate: ClockEstimate::default(),
            group: pair.ends[end],
            is_chained: true,
            sends: true,
        });
        is_set[pair.ends[end]] = true;
    }
    loop {
        let was_set = is_set.clone();
        for pair in &pairs {
            let from = usize::from(!was_set[pair.ends[0]]);
            let (source, target) = (pair.ends[from], pair.ends[1 - from]);
            if let Some(clock) = nodes[source]
                .clock
                .filter(|_| was_set[source] && !is_set[target])
            {
                nodes[target].clock = Some(carry(clock, pair, from, time_s, counter));
                is_set[target] = true;
            }
        }
        if is_set == was_set {
            return;
        }
    }
}

/// The clock of the pair's other end, given that of end `from`.
fn carry(
    known: ClockObservation,
    pair: &PairClock,
    from: usize,
    time_s: f64,
    counter: Counter,
) -> ClockObservation {
    let [offset_m, rate] = known.estimate.state;
    let skew = if from == 0 {
        pair.skew
    } else {
        -pair.skew / (1.0 + pair.skew)
    };
    let offset_ticks = offset_m / counter.metres_per_tick();
    let reading = known.origin.plus(Span(offset_ticks as i64));
    let dt_s = time_s - pair.time_s;
    let elapsed = counter.span_near(pair.readings[from], reading, counter.span(dt_s));
    let rest_m = (offset_ticks.fract() + skew * elapsed.0 as f64) * counter.metres_per_tick();
    let wander = Transition::of_random_walk(MOBILE_WANDER, dt_s).noise;
    ClockObservation {
        origin: pair.readings[1 - from].plus(elapsed),
        estimate: ClockEstimate {
            state: [rest_m, rate + skew * (LIGHT_M_PER_S + rate)],
            covariance: known
                .estimate
                .covariance
                .plus(pair.covariance.advanced(dt_s))
                .plus(wander),
        },
        group: known.group,
        is_chained: true,
        sends: true,
    }
}
