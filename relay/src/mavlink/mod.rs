//! MAVLink 2 to one autopilot: poses, a heartbeat, time sync and the origin.

mod link;

use std::time::{Duration, Instant};

use chronoloc_api::{Geodetic, Georeference, NodeId};
use jiff::Timestamp;
use mavlink::{
    MavHeader,
    dialects::common::{
        self, GPS_GLOBAL_ORIGIN_DATA, HEARTBEAT_DATA, MavAutopilot, MavMessage, MavSeverity,
        MavState, MavType, STATUSTEXT_DATA, TIMESYNC_DATA, VISION_POSITION_ESTIMATE_DATA,
    },
};

use link::Link;
pub use link::Wire;

use crate::{
    fix::{Fix, Layout, Withheld, apart_m},
    run::Output,
};

/// `MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY`.
const COMPONENT_ID: u8 = 197;
/// Three missed heartbeats. An autopilot that comes back after that may have restarted.
const ABSENCE: Duration = Duration::from_millis(3500);
/// Origins that are closer than this are the same: a fitted one wanders by centimetres.
const SAME_ORIGIN_M: f64 = 0.25;
/// PX4 starts to use poses only if they come less than 200 ms apart, and ArduPilot asks for 4 Hz.
const LEAST_HZ: u32 = 5;
/// PX4's variance for the height of a 2D network, which is not measured.
const UNKNOWN_HEIGHT_M2: f64 = 100.0;

/// What differs between autopilots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Autopilot {
    Px4,
    Ardupilot,
}

pub struct Mavlink {
    link: Link,
    autopilot: Autopilot,
    system_id: u8,
    reset_counter: u8,
    has_fix: bool,
    /// Whether a `STATUSTEXT` has gone in this second. The rest of a burst is not sent.
    has_spoken: bool,
    /// Fixes in each of the last two seconds.
    counts: [u32; 2],
    is_slow: bool,
    /// The map's origin, with its height above sea level.
    origin: Option<Geodetic>,
    is_origin_answered: bool,
    peer: Peer,
}

/// What has been heard of the autopilot.
struct Peer {
    heard_at: Instant,
    is_present: Option<bool>,
    clock_ns: i64,
}

impl Mavlink {
    pub fn new(wire: Wire, autopilot: Autopilot, system_id: u8) -> Self {
        Self {
            link: Link::new(wire, system_id, COMPONENT_ID),
            autopilot,
            system_id,
            // So that a restart of the relay is very likely seen as a reset too.
            reset_counter: Timestamp::now().as_second() as u8,
            has_fix: false,
            has_spoken: false,
            counts: [0; 2],
            is_slow: false,
            origin: None,
            is_origin_answered: false,
            peer: Peer {
                heard_at: Instant::now(),
                is_present: None,
                clock_ns: 0,
            },
        }
    }

    fn heartbeat(&mut self) {
        self.link.send(&MavMessage::HEARTBEAT(HEARTBEAT_DATA {
            mavtype: MavType::MAV_TYPE_ONBOARD_CONTROLLER,
            autopilot: MavAutopilot::MAV_AUTOPILOT_INVALID,
            system_status: match self.has_fix {
                true => MavState::MAV_STATE_ACTIVE,
                false => MavState::MAV_STATE_CRITICAL,
            },
            mavlink_version: 3,
            ..HEARTBEAT_DATA::DEFAULT
        }));
    }

    /// Shows `text` in the ground station.
    fn say(&mut self, severity: MavSeverity, text: &str) {
        self.link.send(&MavMessage::STATUSTEXT(STATUSTEXT_DATA {
            severity,
            text: format!("UWB: {text}").as_str().into(),
            ..STATUSTEXT_DATA::DEFAULT
        }));
    }

    fn offer_origin(&mut self) {
        let Some(origin) = self.origin.filter(|_| !self.is_origin_answered) else {
            return;
        };
        #[allow(
            deprecated,
            reason = "released autopilots lack the command that supersedes it"
        )]
        let message = MavMessage::SET_GPS_GLOBAL_ORIGIN(common::SET_GPS_GLOBAL_ORIGIN_DATA {
            latitude: (origin.latitude_deg * 1e7).round() as i32,
            longitude: (origin.longitude_deg * 1e7).round() as i32,
            altitude: (origin.altitude_m.unwrap_or(0.0) * 1e3).round() as i32,
            target_system: self.system_id,
            time_usec: Timestamp::now().as_microsecond() as u64,
        });
        self.link.send(&message);
    }

    fn compare_origin(&mut self, answer: &GPS_GLOBAL_ORIGIN_DATA) {
        let Some(origin) = self.origin.filter(|_| !self.is_origin_answered) else {
            return;
        };
        self.is_origin_answered = true;
        let [latitude, longitude] = [answer.latitude, answer.longitude].map(|e7| e7 as f64 / 1e7);
        let altitude_m = origin.altitude_m.map(|_| f64::from(answer.altitude) / 1e3);
        let off_m = apart_m(&origin, &Geodetic::new(latitude, longitude, altitude_m));
        if off_m <= SAME_ORIGIN_M {
            return tracing::info!("the autopilot has the map's origin");
        }
        tracing::warn!(
            "the autopilot keeps an origin {off_m:.1} m from the map's, so its latitudes and \
             longitudes are off by that. Restart it with its GPS off"
        );
        self.say(
            MavSeverity::MAV_SEVERITY_WARNING,
            "origin differs from the map's",
        );
    }

    fn answer_timesync(&mut self, from: MavHeader, request: &TIMESYNC_DATA) {
        let is_for_us = [0, self.system_id].contains(&request.target_system)
            && [0, COMPONENT_ID].contains(&request.target_component);
        if request.tc1 != 0 || !is_for_us {
            return;
        }
        self.link.send(&MavMessage::TIMESYNC(TIMESYNC_DATA {
            tc1: Timestamp::now().as_nanosecond() as i64,
            ts1: request.ts1,
            target_system: from.system_id as u8,
            target_component: from.component_id,
        }));
        // `MAV_COMP_ID_AUTOPILOT1` counts from its start, and forgets the origin when it restarts.
        if from.system_id == u32::from(self.system_id) && from.component_id == 1 {
            self.is_origin_answered &= request.ts1 >= self.peer.clock_ns;
            self.peer.clock_ns = request.ts1;
        }
    }

    fn hear_heartbeat(&mut self, heartbeat: &HEARTBEAT_DATA) {
        let kind = match heartbeat.autopilot {
            MavAutopilot::MAV_AUTOPILOT_INVALID => return,
            MavAutopilot::MAV_AUTOPILOT_PX4 => Some(Autopilot::Px4),
            MavAutopilot::MAV_AUTOPILOT_ARDUPILOTMEGA => Some(Autopilot::Ardupilot),
            _ => None,
        };
        self.peer.heard_at = Instant::now();
        if self.peer.is_present.replace(true) == Some(true) {
            return;
        }
        tracing::info!("the autopilot at {} answers", self.link);
        self.link.forget_failure();
        // The other's profile would corrupt its height, or raise an internal error.
        if let Some(kind) = kind.filter(|&kind| kind != self.autopilot) {
            let name = format!("{kind:?}").to_lowercase();
            tracing::warn!("it runs {name}, so that profile is used: give --autopilot {name}");
            self.autopilot = kind;
        }
    }

    fn check_peer(&mut self) {
        if self.peer.heard_at.elapsed() > ABSENCE && self.peer.is_present != Some(false) {
            let (id, link) = (self.system_id, &self.link);
            tracing::warn!(
                "no heartbeat from system {id} at {link}; check --to, --bind, --baud and --system-id"
            );
            (self.peer.is_present, self.is_origin_answered) = (Some(false), false);
        }
    }

    fn check_rate(&mut self) {
        let [before, last] = self.counts;
        let is_slow = self.has_fix && before > 0 && before.max(last) < LEAST_HZ;
        if is_slow && !self.is_slow {
            tracing::warn!("only {last} fixes a second, and an autopilot needs over {LEAST_HZ}");
        }
        (self.counts, self.is_slow) = ([last, 0], is_slow);
    }
}

impl Output for Mavlink {
    fn destination(&self, _: &NodeId) -> String {
        format!("as MAVLink to {}", self.link)
    }

    fn layout(&mut self, layout: Layout) {
        let Some(reference) = layout.reference else {
            return;
        };
        let mut origin = reference.origin;
        origin.altitude_m = origin
            .altitude_m
            .map(|m| m - reference.geoid_m.unwrap_or(0.0));
        if (self.origin).is_none_or(|old| apart_m(&old, &origin) > SAME_ORIGIN_M) {
            (self.origin, self.is_origin_answered) = (Some(origin), false);
            self.offer_origin();
        }
    }

    fn fix(&mut self, fix: &Fix) {
        let Some(reference) = &fix.reference else {
            return;
        };
        self.reset_counter = self.reset_counter.wrapping_add(fix.is_jump.into());
        let pose = pose(fix, reference, self.autopilot, self.reset_counter);
        self.link.send(&MavMessage::VISION_POSITION_ESTIMATE(pose));
        self.counts[1] += 1;
        if !std::mem::replace(&mut self.has_fix, true) {
            self.heartbeat();
        }
    }

    fn lost(&mut self, _: &NodeId, why: &Withheld) {
        // What makes an autopilot act is that the poses stop. These two tell its pilot.
        self.has_fix = false;
        self.heartbeat();
        if !std::mem::replace(&mut self.has_spoken, true) {
            let text = format!("no fix, {}", why.brief());
            self.say(MavSeverity::MAV_SEVERITY_WARNING, &text);
        }
    }

    fn each_second(&mut self) {
        self.link.check();
        self.heartbeat();
        self.offer_origin();
        self.check_peer();
        self.check_rate();
        self.has_spoken = false;
    }

    async fn serve(&mut self) {
        let (from, message) = self.link.receive().await;
        let is_ours = from.system_id == u32::from(self.system_id);
        match &message {
            MavMessage::TIMESYNC(request) => self.answer_timesync(from, request),
            MavMessage::HEARTBEAT(heartbeat) if is_ours => self.hear_heartbeat(heartbeat),
            MavMessage::GPS_GLOBAL_ORIGIN(answer) if is_ours => self.compare_origin(answer),
            _ => {}
        }
    }
}

/// The fix along north, east and down, with no attitude.
fn pose(
    fix: &Fix,
    reference: &Georeference,
    autopilot: Autopilot,
    reset_counter: u8,
) -> VISION_POSITION_ESTIMATE_DATA {
    // PX4 would take zeros for a level attitude. ArduPilot raises an error on NaN, and sums the
    // position's variances, so a large one for an unmeasured height would spoil the other two.
    let (angle, angle_variance, height_m2) = match autopilot {
        Autopilot::Px4 => (f32::NAN, f32::NAN, UNKNOWN_HEIGHT_M2),
        Autopilot::Ardupilot => (0.0, 1.0, 0.0),
    };
    let [east, north, up] = reference.enu(&fix.position);
    let [[ee, en, eu], [_, nn, nu], [.., uu]] =
        reference.enu_covariance(&fix.covariance, height_m2);
    // The upper triangle of a 6 × 6 matrix, by rows.
    let mut covariance = [0.0; 21];
    for (index, m2) in [(0, nn), (1, en), (2, -nu), (6, ee), (7, -eu), (11, uu)] {
        covariance[index] = m2 as f32;
    }
    for index in [15, 18, 20] {
        covariance[index] = angle_variance;
    }
    VISION_POSITION_ESTIMATE_DATA {
        usec: fix.time.as_microsecond() as u64,
        x: north as f32,
        y: east as f32,
        z: -up as f32,
        roll: angle,
        pitch: angle,
        yaw: angle,
        covariance,
        reset_counter,
    }
}
