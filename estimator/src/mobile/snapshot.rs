//! Reduces a moving node's latest measurements to one range for each still node, with no guess.
//! That starts its filter, and checks it.

use rustc_hash::FxHashMap;

use super::filter::Measurement;
use crate::{
    clocks::{Role, State},
    layout::Sphere,
    stats::median,
};

pub(super) struct Snapshot {
    pub time_s: f64,
    pub spheres: Vec<Sphere>,
    /// The node's clock, less the spheres' constant if they have one.
    pub clock: State,
}

fn sign(role: Role) -> f64 {
    if role == Role::Sent { -1.0 } else { 1.0 }
}

/// `recent` holds still nodes' numbers and measurements, oldest first. `None` until the node's
/// clock rate is known, which takes the same link twice.
pub(super) fn snapshot(recent: &[(usize, Measurement)]) -> Option<Snapshot> {
    let newest = recent.last()?.1;
    let time_s = newest.time_s;
    let sphere = |m: &Measurement, radius_m: f64, sign: f64| Sphere {
        centre: m.centre,
        radius_m,
        sign,
        loss: m.loss,
    };
    if newest.role == Role::Blinked {
        let blink = recent
            .iter()
            .map(|entry| &entry.1)
            .filter(|m| m.role == Role::Blinked && m.time_s == time_s);
        return Some(Snapshot {
            time_s,
            spheres: blink.map(|m| sphere(m, m.value_m, 1.0)).collect(),
            clock: [0.0; 2],
        });
    }
    // Each link's latest measurement, and the rate since the one a little before.
    let mut latest: FxHashMap<(usize, bool), (Measurement, Option<f64>)> = FxHashMap::default();
    for &(peer, m) in recent
        .iter()
        .rev()
        .filter(|entry| entry.1.role != Role::Blinked)
    {
        let (later, rate) = latest
            .entry((peer, m.role == Role::Sent))
            .or_insert((m, None));
        if rate.is_none() && later.time_s - m.time_s > 0.015 {
            *rate = Some(sign(m.role) * (later.value_m - m.value_m) / (later.time_s - m.time_s));
        }
    }
    let rate = median(
        &mut latest
            .values()
            .filter_map(|entry| entry.1)
            .collect::<Vec<_>>(),
    )?;
    let now_m = |m: &Measurement| m.value_m - sign(m.role) * rate * (m.time_s - time_s);
    let mut peers: Vec<usize> = latest.keys().map(|key| key.0).collect();
    peers.sort_unstable();
    peers.dedup();
    let ways =
        |peer: usize| [false, true].map(|sent| latest.get(&(peer, sent)).map(|entry| entry.0));
    let exchanges = peers
        .iter()
        .filter_map(|&peer| ways(peer)[0].zip(ways(peer)[1]));
    let offset_m = median(
        &mut exchanges
            .map(|(heard, sent)| 0.5 * (now_m(&heard) - now_m(&sent)))
            .collect::<Vec<_>>(),
    );
    let spheres = peers
        .iter()
        .filter_map(|&peer| match (ways(peer), offset_m) {
            ([Some(heard), Some(sent)], _) => {
                Some(sphere(&heard, 0.5 * (now_m(&heard) + now_m(&sent)), 0.0))
            }
            ([a, b], Some(offset_m)) => a
                .or(b)
                .map(|m| sphere(&m, now_m(&m) - sign(m.role) * offset_m, 0.0)),
            ([a, b], None) => a.or(b).map(|m| sphere(&m, now_m(&m), sign(m.role))),
        });
    Some(Snapshot {
        time_s,
        spheres: spheres.collect(),
        clock: [offset_m.unwrap_or(0.0), rate],
    })
}
