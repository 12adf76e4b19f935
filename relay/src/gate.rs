//! Which fixes are safe to steer by. Values in, values out: the caller gives the time.

use std::collections::BTreeMap;

use chronoloc_api::{Frame, Georeference, NodeId, Status};
use jiff::Timestamp;

use crate::fix::{Fix, Layout, Snapshot, Withheld, apart_m, distance_m};

/// A shift of the axes by less than this is lost in the error of any fix.
const SHIFT_M: f64 = 0.05;
/// This turn moves a point 10 m out by that much.
const TURN_DEG: f64 = 0.3;
/// A racing drone's 3 g. A step that needs more, beyond the errors, is a jump.
const ACCELERATION_M_S2: f64 = 30.0;
/// The same drone's speed, for a fix that comes without a velocity.
const SPEED_M_S: f64 = 10.0;
const JUMP_SIGMAS: f64 = 3.0;
/// How many ids an error lists.
const LISTED_IDS: usize = 10;

/// What an output must be told.
#[derive(Debug)]
pub enum Change {
    Layout(Layout),
    Fix(Fix),
    /// There is no fix any more, or there is now another reason for that.
    Lost(NodeId, Withheld),
}

/// What may pass.
pub struct Rules {
    /// Empty for all that move.
    pub nodes: Vec<NodeId>,
    pub max_age_s: f64,
    pub needs_geo: bool,
}

pub struct Gate {
    rules: Rules,
    tracks: BTreeMap<NodeId, Track>,
    /// The surveyed boards and the place on Earth of the last anchored estimate.
    axes: Option<Layout>,
}

#[derive(Default)]
struct Track {
    /// The last fix that passed, and when by our clock.
    sent: Option<(Fix, Timestamp)>,
    /// The time of the last estimate that located it, and how long it had been silent by then.
    seen: Option<(Timestamp, f64)>,
    withheld: Option<Withheld>,
    /// Whether something has come between the last fix and the next.
    is_broken: bool,
}

impl Gate {
    pub fn new(rules: Rules) -> Self {
        let tracks = rules.nodes.iter().map(|id| (id.clone(), Track::default()));
        Self {
            tracks: tracks.collect(),
            rules,
            axes: None,
        }
    }

    /// Judges an estimate that arrived at `now`. One that `is_backlog` was made before the relay
    /// connected, so an earlier relay may have sent it, and it gives no fix.
    pub fn judge(&mut self, snapshot: &Snapshot, is_backlog: bool, now: Timestamp) -> Vec<Change> {
        if self.rules.nodes.is_empty() {
            for id in snapshot.movers() {
                self.tracks.entry(id.clone()).or_default();
            }
        }
        let mut changes = Vec::new();
        let axes = self.rules.axes(snapshot);
        if let Ok(reference) = axes {
            changes.push(self.follow_axes(snapshot, reference, now));
        }
        let time = self.rules.fresh_time(snapshot, now);
        let max_age_s = self.rules.max_age_s;
        self.tracks.retain(|id, track| {
            let found = Mover::find(snapshot, id).and_then(|mover| {
                let reference = axes.clone()?;
                let fix = mover.fix(time.clone()?, reference, max_age_s)?;
                Ok((fix, mover.silent_s.unwrap_or(0.0)))
            });
            let is_gone = matches!(found, Err(Withheld::Unknown(_) | Withheld::Still));
            changes.extend(match found {
                Ok((fix, silent_s)) => {
                    let is_new = track.is_new(&fix, silent_s, now, max_age_s) && !is_backlog;
                    is_new.then(|| track.pass(fix, now))
                }
                Err(why) => track.withhold(id, why),
            });
            !(is_gone && self.rules.nodes.is_empty())
        });
        changes
    }

    /// Gives up the fixes that nothing has followed in time.
    pub fn expire(&mut self, now: Timestamp) -> Vec<Change> {
        let is_old = |at| now.duration_since(at).as_secs_f64().abs() > self.rules.max_age_s;
        let tracks = self.tracks.iter_mut();
        tracks
            .filter(|(_, track)| track.withheld.is_none())
            .filter(|(_, track)| track.sent.as_ref().is_some_and(|(_, at)| is_old(*at)))
            .filter_map(|(id, track)| track.withhold(id, Withheld::Silent))
            .collect()
    }

    /// Gives up every fix.
    pub fn withhold_all(&mut self, why: &Withheld) -> Vec<Change> {
        let tracks = self.tracks.iter_mut();
        let changes = tracks.filter_map(|(id, track)| track.withhold(id, why.clone()));
        changes.collect()
    }

    /// Breaks every track if the axes have moved.
    fn follow_axes(
        &mut self,
        snapshot: &Snapshot,
        reference: Option<Georeference>,
        now: Timestamp,
    ) -> Change {
        let layout = |surveyed_only: bool| {
            let nodes = snapshot.still_nodes();
            let nodes = nodes.filter(|(node, _)| node.anchor || !surveyed_only);
            Layout {
                time: snapshot.time.unwrap_or(now),
                boards: nodes.map(|(n, at)| (n.id.clone(), at.clone())).collect(),
                reference,
            }
        };
        let axes = layout(true);
        if self.axes.as_ref().is_some_and(|old| have_moved(old, &axes)) {
            self.tracks.values_mut().for_each(|t| t.is_broken = true);
        }
        self.axes = Some(axes);
        Change::Layout(layout(false))
    }
}

fn have_moved(old: &Layout, new: &Layout) -> bool {
    let has_board_moved = |(id, position): &(NodeId, Vec<f64>)| {
        let found = old.boards.binary_search_by(|board| board.0.cmp(id));
        found.is_ok_and(|index| distance_m(&old.boards[index].1, position) > SHIFT_M)
    };
    let has_place_moved = match (old.reference, new.reference) {
        (Some(old), Some(new)) => {
            let turn_deg = (new.bearing_deg - old.bearing_deg + 180.0).rem_euclid(360.0) - 180.0;
            turn_deg.abs() > TURN_DEG || apart_m(&old.origin, &new.origin) > SHIFT_M
        }
        (old, new) => old.is_some() != new.is_some(),
    };
    has_place_moved || new.boards.iter().any(has_board_moved)
}

impl Rules {
    /// The axes' place on Earth, if they can be trusted.
    fn axes(&self, snapshot: &Snapshot) -> Result<Option<Georeference>, Withheld> {
        match &snapshot.geo {
            _ if snapshot.frame != Frame::Anchored => Err(Withheld::NotAnchored),
            None if self.needs_geo => Err(Withheld::NoGeo),
            None => Ok(None),
            // To fall back on the map's own axes would turn them under the robot.
            Some(geo) => match geo.reference {
                None => Err(Withheld::BadGeo(geo.reason.clone().unwrap_or_default())),
                reference => Ok(reference),
            },
        }
    }

    fn fresh_time(&self, snapshot: &Snapshot, now: Timestamp) -> Result<Timestamp, Withheld> {
        let time = snapshot.time.ok_or(Withheld::NoTime)?;
        match now.duration_since(time).as_secs_f64() {
            age_s if age_s > self.max_age_s => Err(Withheld::Old(age_s)),
            age_s if age_s < -self.max_age_s => Err(Withheld::Early(-age_s)),
            _ => Ok(time),
        }
    }
}

/// What nodes and bodies have in common.
struct Mover<'a> {
    id: &'a NodeId,
    status: Status,
    reason: Option<&'a str>,
    position: Option<&'a Vec<f64>>,
    covariance: Option<&'a Vec<Vec<f64>>>,
    velocity: Option<&'a Vec<f64>>,
    heading_deg: Option<(f64, f64)>,
    /// `None` if it is stale.
    silent_s: Option<f64>,
}

impl<'a> Mover<'a> {
    fn find(snapshot: &'a Snapshot, id: &'a NodeId) -> Result<Self, Withheld> {
        if let Some(body) = snapshot.bodies.iter().find(|body| body.id == *id) {
            return Ok(Self {
                id,
                status: body.status,
                reason: body.reason.as_deref(),
                position: body.position.as_ref(),
                covariance: body.covariance.as_ref(),
                velocity: body.velocity.as_ref(),
                heading_deg: body.heading_deg.zip(body.heading_sigma_deg),
                silent_s: body.silent_s.filter(|_| !body.stale),
            });
        }
        match snapshot.nodes.iter().find(|node| node.id == *id) {
            Some(node) if node.mobile => Ok(Self {
                id,
                status: node.status,
                reason: node.reason.as_deref(),
                position: node.position.as_ref(),
                covariance: node.covariance.as_ref(),
                velocity: node.velocity.as_ref(),
                heading_deg: None,
                silent_s: node.silent_s.filter(|_| !node.stale),
            }),
            Some(_) => Err(Withheld::Still),
            None => {
                let ids = snapshot.movers().take(LISTED_IDS);
                let ids: Vec<_> = ids.map(|id| format!("{:?}", id.as_str())).collect();
                Err(Withheld::Unknown(match ids.is_empty() {
                    true => "none is described with `mobile = true`".into(),
                    false => format!("those that move include {}", ids.join(", ")),
                }))
            }
        }
    }

    fn fix(
        &self,
        time: Timestamp,
        reference: Option<Georeference>,
        max_age_s: f64,
    ) -> Result<Fix, Withheld> {
        let reason = || self.reason.unwrap_or("no reason is given").to_owned();
        if self.silent_s.is_none_or(|silent_s| silent_s > max_age_s) {
            return Err(Withheld::Silent);
        }
        match (self.status, self.position.zip(self.covariance)) {
            (Status::Located, Some((position, covariance))) => Ok(Fix {
                id: self.id.clone(),
                time,
                position: position.clone(),
                covariance: covariance.clone(),
                velocity: self.velocity.cloned(),
                heading_deg: self.heading_deg,
                reference,
                is_jump: false,
            }),
            (Status::Ambiguous, _) => Err(Withheld::Ambiguous(reason())),
            _ => Err(Withheld::Unlocated(reason())),
        }
    }
}

impl Track {
    /// Whether the tag was measured since the estimate before. An estimate that another tag's round
    /// brought about only carries this one forward.
    fn is_new(&mut self, fix: &Fix, silent_s: f64, now: Timestamp, max_age_s: f64) -> bool {
        // A round's time jitters, so the silence of an unheard tag grows by only roughly the step.
        let was_heard = self.seen.is_none_or(|(time, before_s)| {
            let step_s = fix.time.duration_since(time).as_secs_f64();
            silent_s <= before_s || silent_s - before_s < step_s / 2.0
        });
        self.seen = Some((fix.time, silent_s));
        // Stamps only go forward, unless the clocks themselves were set back.
        let is_later = self.sent.as_ref().is_none_or(|(last, _)| {
            fix.time > last.time || last.time.duration_since(now).as_secs_f64() > max_age_s
        });
        was_heard && is_later
    }

    fn pass(&mut self, mut fix: Fix, now: Timestamp) -> Change {
        let last = self.sent.as_ref().map(|(last, _)| last);
        fix.is_jump = last.is_some_and(|last| self.is_broken || is_out_of_reach(last, &fix));
        (self.sent, self.withheld, self.is_broken) = (Some((fix.clone(), now)), None, false);
        Change::Fix(fix)
    }

    fn withhold(&mut self, id: &NodeId, why: Withheld) -> Option<Change> {
        let is_told = self
            .withheld
            .as_ref()
            .is_some_and(|told| match (told, &why) {
                (Withheld::NoStream(told), Withheld::NoStream(why)) => told == why,
                _ => std::mem::discriminant(told) == std::mem::discriminant(&why),
            });
        (self.withheld, self.is_broken) = (Some(why.clone()), true);
        (!is_told).then(|| Change::Lost(id.clone(), why))
    }
}

/// Whether no motion leads from `last` to `next`, within their errors.
fn is_out_of_reach(last: &Fix, next: &Fix) -> bool {
    let step_s = next.time.duration_since(last.time).as_secs_f64();
    let mut expected = last.position.clone();
    let mut reach_m = SHIFT_M + ACCELERATION_M_S2 * step_s * step_s / 2.0;
    match &last.velocity {
        Some(velocity) => {
            let axes = expected.iter_mut().zip(velocity);
            axes.for_each(|(m, m_s)| *m += m_s * step_s);
        }
        None => reach_m += SPEED_M_S * step_s,
    }
    let trace = |fix: &Fix| -> f64 {
        let rows = fix.covariance.iter().enumerate();
        rows.filter_map(|(axis, row)| row.get(axis)).sum()
    };
    let error_m = JUMP_SIGMAS * (trace(last) + trace(next)).sqrt();
    step_s <= 0.0 || distance_m(&expected, &next.position) > reach_m + error_m
}

#[cfg(test)]
mod tests;
