//! Plays a scene, message by message.

mod counter;
mod polling;
mod way;

use std::collections::BTreeMap;

use chronoloc_api::{Coordinates, LIGHT_M_PER_S, Message, NodeId, Reception, Round};
use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};

use crate::{Event, Pose, Role, Scene, Schedule, clock::Crystal, gaussian};

#[derive(Clone, Debug)]
struct State {
    crystal: Crystal,
    /// What the counter would read at time zero.
    origin_ticks: u64,
    centre: [f64; 3],
    is_on: bool,
    /// The start of a warm-up, and its size as a rate.
    warming: (f64, f64),
    /// What all its links read long.
    misread_m: f64,
    /// How late its next reception is stamped.
    late_s: f64,
}

/// A scene in motion. It yields rounds, and tells the truth as of the last message.
///
/// Ranges are measured at the start of their round. A round in which nothing was recorded is empty.
#[derive(Clone, Debug)]
pub struct Simulation {
    scene: Scene,
    states: Vec<State>,
    rng: Rng,
    rounds: u64,
    time_s: f64,
}

impl Scene {
    /// Its rounds one by one, without end.
    pub fn run(&self) -> Simulation {
        Simulation::new(self.clone())
    }

    /// Its first `count` rounds, as a recording.
    pub fn rounds(&self, count: usize) -> Vec<Round> {
        let mut rounds: Vec<Round> = self.run().take(count).collect();
        if self.shuffled {
            rounds.extend_from_within(..count / 4);
            self.random(4).shuffle(&mut rounds);
        }
        rounds
    }
}

impl Simulation {
    fn new(mut scene: Scene) -> Self {
        let state = |board: &crate::Board| State {
            crystal: Crystal {
                time_s: 0.0,
                lead_s: 0.0,
                rate: 1e-6 * board.skew_ppm,
            },
            origin_ticks: board.start_ticks,
            centre: board.position,
            is_on: true,
            warming: (0.0, 0.0),
            misread_m: 0.0,
            late_s: 0.0,
        };
        scene.events.retain(|event| event.1 < scene.boards.len());
        scene.events.sort_by(|a, b| b.0.total_cmp(&a.0));
        Self {
            states: scene.boards.iter().map(state).collect(),
            rng: scene.random(2),
            rounds: 0,
            time_s: 0.0,
            scene,
        }
    }

    /// Where each board is.
    pub fn positions(&self) -> Vec<[f64; 3]> {
        (0..self.states.len())
            .map(|board| self.position(board))
            .collect()
    }

    /// The pose of each of [`Scene::bodies`].
    pub fn poses(&self) -> Vec<Pose> {
        let bodies = self.scene.bodies.iter();
        bodies.map(|body| body.path.pose(self.time_s)).collect()
    }

    /// The true seconds since the first round began.
    pub fn time_s(&self) -> f64 {
        self.time_s
    }

    fn position(&self, index: usize) -> [f64; 3] {
        let board = &self.scene.boards[index];
        if let Some(path) = &board.path {
            return path.pose(self.time_s).carry(board.offset_m);
        }
        let [x, y, z] = self.states[index].centre;
        board.lap.map_or([x, y, z], |([a, b], lap_s)| {
            let (sin, cos) = (std::f64::consts::TAU * self.time_s / lap_s + index as f64).sin_cos();
            [x + a * cos, y + b * sin, z]
        })
    }

    /// The length of the path that the signal takes, if there is one.
    fn path_m(&self, a: usize, b: usize) -> Option<f64> {
        let pair = [a.min(b), a.max(b)];
        let ends = pair.map(|board| self.position(board));
        let way_m = self.scene.way_m(pair, ends, self.time_s)?;
        Some(way_m + self.states[a].misread_m + self.states[b].misread_m)
    }

    /// One measured flight with all its errors, unless it is lost.
    fn flight_s(&mut self, a: usize, b: usize) -> Option<f64> {
        let mut path_m = self.path_m(a, b)?;
        if self.rng.f64() < self.scene.loss {
            return None;
        }
        path_m += self.scene.noise_m * gaussian(&mut self.rng);
        if self.rng.f64() < self.scene.gross_errors {
            path_m -= 5.0 + 95.0 * self.rng.f64();
        }
        let boards = &self.scene.boards;
        let delay_ns = (boards[a].antenna_delay_ns + boards[b].antenna_delay_ns) / 2.0;
        Some(path_m / LIGHT_M_PER_S + 1e-9 * delay_ns)
    }

    fn apply_events(&mut self) {
        while let Some((_, board, event)) = self.scene.events.pop_if(|event| event.0 <= self.time_s)
        {
            let now = self.stamp(board, 0.0);
            let state = &mut self.states[board];
            match event {
                Event::SwitchOff => state.is_on = false,
                Event::SwitchOn => state.is_on = true,
                Event::Restart => state.origin_ticks = state.origin_ticks.wrapping_sub(now),
                Event::Move(position) => state.centre = position,
                Event::WarmUp(ppm) => state.warming = (self.time_s, 1e-6 * ppm),
                Event::Trim(ppm) => state.crystal.rate += 1e-6 * ppm,
                Event::LateStamp(late_s) => state.late_s = late_s,
                Event::Misread(m) => state.misread_m = m,
            }
        }
    }

    /// Each message's sender, and its only listener if it has one.
    fn plan(&self) -> Vec<(usize, Option<usize>)> {
        let boards = || (0..self.states.len()).filter(|&board| self.states[board].is_on);
        let role = |board: usize| self.scene.boards[board].role;
        if self.scene.schedule == Schedule::Broadcast {
            return boards()
                .filter(|&board| matches!(role(board), Role::Full | Role::Blinker))
                .map(|board| (board, None))
                .collect();
        }
        boards()
            .flat_map(|a| boards().filter(move |&b| a < b).map(move |b| (a, b)))
            .filter(|&(a, b)| [role(a), role(b)] == [Role::Full; 2] && self.path_m(a, b).is_some())
            .flat_map(|(a, b)| [(a, Some(b)), (b, Some(a)), (a, Some(b))])
            .collect()
    }

    fn slot_s(&self, slots: f64) -> f64 {
        self.scene.slot_s.min(self.scene.round_s / slots)
    }

    fn play_plan(&mut self) -> Vec<Message> {
        let plan = self.plan();
        let (start_s, slot_s) = (self.time_s, self.slot_s(plan.len() as f64));
        let mut messages = Vec::with_capacity(plan.len());
        for (slot, (sender, only)) in plan.into_iter().enumerate() {
            self.time_s = start_s + slot as f64 * slot_s;
            let audience = only.map_or(0..self.states.len(), |only| only..only + 1);
            let is_poll = only.is_some() && slot % 3 == 0;
            messages.push(self.send(sender, audience, !is_poll));
        }
        messages
    }

    /// A poll leaves at once. Every other message `is_delayed` until a time that its board chose.
    fn send(
        &mut self,
        sender: usize,
        audience: impl Iterator<Item = usize>,
        is_delayed: bool,
    ) -> Message {
        let (mut tx, mut leaves_s) = (None, 0.0);
        if self.scene.boards[sender].role != Role::Blinker {
            let now = self.stamp(sender, 0.0);
            let flaw = self.scene.boards[sender].flaw.filter(|_| is_delayed);
            let (ticks, later_ticks) = flaw.map_or((now, 0.0), |flaw| flaw.delayed_send(now));
            tx = Some(self.reported(sender, ticks));
            leaves_s = later_ticks / self.scene.description.tick_hz;
        }
        let mut receptions = Vec::new();
        for receiver in audience {
            let listens = receiver != sender
                && self.states[receiver].is_on
                && matches!(
                    self.scene.boards[receiver].role,
                    Role::Full | Role::Listener
                );
            let Some(flight_s) = listens.then(|| self.flight_s(sender, receiver)).flatten() else {
                continue;
            };
            let late_s = std::mem::take(&mut self.states[receiver].late_s);
            let rx = self.stamp(receiver, leaves_s + flight_s + late_s);
            let id = self.scene.boards[receiver].id.clone();
            receptions.push(Reception::new(id, self.reported(receiver, rx)));
        }
        Message::new(self.scene.boards[sender].id.clone(), tx, receptions)
    }

    /// The coordinates stored in those boards that take part in `round`.
    fn stored_positions(&self, round: &Round) -> BTreeMap<NodeId, Coordinates> {
        let takes_part = |id: &NodeId| {
            round.ranges.iter().any(|r| r.a == *id || r.b == *id)
                || round.messages.iter().any(|message| message.sender == *id)
        };
        let boards = self.scene.boards.iter();
        boards
            .filter_map(|board| Some((&board.id, board.stored_position?)))
            .filter(|(id, _)| takes_part(id))
            .map(|(id, position)| (id.clone(), Coordinates(position.to_vec())))
            .collect()
    }

    /// The gateway sees a round a few milliseconds late, and later still if its logger lags.
    fn gateway_time(&mut self, start_s: f64) -> Option<Timestamp> {
        let mut seen_s = start_s * (1.0 + self.scene.logger_lag);
        if let Some((from_s, for_s)) = self.scene.logger_stall_s
            && start_s >= from_s
        {
            // What queued up is then read a hundred times faster than it came.
            seen_s = seen_s.max(from_s + for_s + (start_s - from_s) / 100.0);
        }
        let late = SignedDuration::from_millis((1e3 * seen_s + 5.0 * self.rng.f64()) as i64);
        self.scene.start?.checked_add(late).ok()
    }
}

impl Iterator for Simulation {
    type Item = Round;

    fn next(&mut self) -> Option<Round> {
        let mut start_s = self.rounds as f64 * self.scene.round_s;
        start_s += self
            .scene
            .pause_s
            .filter(|pause| pause.0 <= start_s)
            .map_or(0.0, |pause| pause.1);
        (self.time_s, self.rounds) = (start_s, self.rounds + 1);
        self.apply_events();
        self.wake_sleepers();
        let (ranged, stamped) = self.polls();
        let ranges = ranged.into_iter().filter_map(|pair| self.range(pair));
        let mut round = Round::of_ranges(None, ranges.collect());
        round.messages = match self.scene.schedule {
            Schedule::Polling => self.exchanges(&stamped),
            Schedule::Broadcast | Schedule::TwoWay => self.play_plan(),
        };
        round.positions = self.stored_positions(&round);
        round.time = self.gateway_time(start_s);
        Some(round)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_double_sided_exchange_gives_the_distance_and_the_delay() {
        let mut scene = Scene::new(1, 2, &[[0.0; 3], [3.0, 4.0, 0.0]]);
        (
            scene.schedule,
            scene.noise_m,
            scene.boards[0].antenna_delay_ns,
        ) = (Schedule::TwoWay, 0.0, 20.0);
        let messages = scene.run().next().unwrap().messages;
        let [tx, rx] = [
            |m: &Message| m.tx.unwrap(),
            |m: &Message| m.receptions[0].rx,
        ]
        .map(|stamp| [0, 1, 2].map(|k| stamp(&messages[k]) as f64));
        let [round_a, reply_b, round_b, reply_a] =
            [rx[1] - tx[0], tx[1] - rx[0], rx[2] - tx[1], tx[2] - rx[1]];
        let flight_ticks =
            (round_a * round_b - reply_a * reply_b) / (round_a + round_b + reply_a + reply_b);
        assert!((flight_ticks / 63.8976e9 * LIGHT_M_PER_S - 5.0 - 2.997).abs() < 0.01);
    }

    #[test]
    fn a_seed_repeats_and_loss_and_reach_thin_the_rounds() {
        let mut scene = Scene::grid(3, 30, 2);
        assert_eq!(scene.rounds(3), Scene::grid(3, 30, 2).rounds(3));
        assert_ne!(scene.rounds(3), Scene::grid(4, 30, 2).rounds(3));
        let count = |scene: &Scene| {
            scene
                .rounds(20)
                .iter()
                .flat_map(|r| &r.messages)
                .map(|m| m.receptions.len() as f64)
                .sum::<f64>()
        };
        let in_reach = count(&scene);
        scene.loss = 0.3;
        assert!(in_reach < 20.0 * 30.0 * 20.0 && (count(&scene) / in_reach - 0.7).abs() < 0.03);
    }
}
