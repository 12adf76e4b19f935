//! Which entries and exits an estimate implies. Values in, values out.

mod side;

use std::collections::{BTreeMap, BTreeSet};

use chronoloc_api::{
    Crossing, CrossingCause, Estimate, Fence, FenceEvent, Geodetic, Network, NodeId, Status,
};
use jiff::SignedDuration;

use side::{Fix, Side};

/// An estimate to judge by.
pub struct Evidence<'a> {
    pub estimate: &'a Estimate,
    /// Whether it has rounds that were not judged before. If not, nothing can have moved.
    pub is_new: bool,
    /// Seconds in which no round has come since.
    pub idle_s: f64,
}

/// A node or body as a fence sees it.
struct Provider<'a> {
    moves: bool,
    /// `None` unless it is located.
    fix: Option<Fix<'a>>,
    sigma_m: Option<f64>,
    geodetic: Option<Geodetic>,
    is_stale: bool,
    silent_s: f64,
}

/// The events, not yet numbered, that follow for those `inside` and for everyone else. Exits come
/// first, so that a tag that changes rooms is never in both.
pub fn crossings(
    network: &Network,
    inside: &BTreeSet<(String, NodeId)>,
    evidence: &Evidence,
) -> Vec<FenceEvent> {
    let providers = providers(evidence);
    let mut events = Vec::new();
    for (name, id) in inside {
        let provider = providers.get(id);
        if let Some(cause) = exit(network, name, id, provider, evidence) {
            let event = FenceEvent::new(Crossing::RegionExit, name.clone(), id.clone(), cause);
            events.push(evidence.stamped(event, provider));
        }
    }
    for (name, fence) in network.fences.iter().filter(|_| evidence.is_new) {
        for (&id, provider) in &providers {
            if watches(fence, id, provider.moves)
                && !provider.has_timed_out(fence)
                && provider.side(fence) == Side::Inside
                && !inside.contains(&(name.clone(), id.clone()))
            {
                let (way, cause) = (Crossing::RegionEntry, CrossingCause::Position);
                let event = FenceEvent::new(way, name.clone(), id.clone(), cause);
                events.push(evidence.stamped(event, Some(provider)));
            }
        }
    }
    events
}

fn exit(
    network: &Network,
    name: &str,
    id: &NodeId,
    provider: Option<&Provider>,
    evidence: &Evidence,
) -> Option<CrossingCause> {
    let mut bodies = network.bodies.iter();
    let moves = network.nodes.get(id).is_some_and(|node| node.mobile)
        || bodies.any(|(body, carried)| body == id || carried.tags.contains_key(id))
        || provider.is_some_and(|provider| provider.moves);
    let fence = network.fences.get(name);
    let Some(fence) = fence.filter(|fence| watches(fence, id, moves)) else {
        return Some(CrossingCause::Removed);
    };
    match provider {
        None => fence.timeout_s.map(|_| CrossingCause::Timeout),
        Some(provider) if provider.has_timed_out(fence) => Some(CrossingCause::Timeout),
        Some(provider) => (evidence.is_new && provider.side(fence) == Side::Outside)
            .then_some(CrossingCause::Position),
    }
}

fn watches(fence: &Fence, id: &NodeId, moves: bool) -> bool {
    fence.nodes.contains(id) || (moves && fence.nodes.is_empty())
}

fn providers<'a>(evidence: &Evidence<'a>) -> BTreeMap<&'a NodeId, Provider<'a>> {
    let fix = |status, position: &'a Option<Vec<f64>>, covariance: &'a Option<Vec<Vec<f64>>>| {
        Fix::new(position.as_ref()?, covariance.as_ref()?).filter(|_| status == Status::Located)
    };
    let mut providers = BTreeMap::new();
    for node in &evidence.estimate.nodes {
        let provider = Provider {
            moves: node.mobile,
            fix: fix(node.status, &node.position, &node.covariance),
            sigma_m: node.sigma_m(),
            geodetic: node.geodetic,
            is_stale: node.stale,
            silent_s: node.silent_s.unwrap_or(f64::INFINITY) + evidence.idle_s,
        };
        providers.insert(&node.id, provider);
    }
    for body in &evidence.estimate.bodies {
        let provider = Provider {
            moves: true,
            fix: fix(body.status, &body.position, &body.covariance),
            sigma_m: body.sigma_m(),
            geodetic: body.geodetic,
            is_stale: body.stale,
            silent_s: body.silent_s.unwrap_or(f64::INFINITY) + evidence.idle_s,
        };
        providers.insert(&body.id, provider);
    }
    providers
}

impl Provider<'_> {
    fn side(&self, fence: &Fence) -> Side {
        let fresh = self.fix.as_ref().filter(|_| !self.is_stale);
        fresh.map_or(Side::Unsure, |fix| fix.side(fence))
    }

    fn has_timed_out(&self, fence: &Fence) -> bool {
        fence.timeout_s.is_some_and(|most| self.silent_s >= most)
    }
}

impl Evidence<'_> {
    fn stamped(&self, mut event: FenceEvent, provider: Option<&Provider>) -> FenceEvent {
        let idle = SignedDuration::from_millis((self.idle_s * 1e3) as i64);
        let time = self.estimate.time;
        event.time = time.and_then(|time| time.checked_add(idle).ok());
        if let Some(provider) = provider
            && let Some(fix) = &provider.fix
        {
            event.position = Some(fix.position.to_vec());
            (event.sigma_m, event.geodetic) = (provider.sigma_m, provider.geodetic);
        }
        event
    }
}

#[cfg(test)]
mod tests;
