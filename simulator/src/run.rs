//! Plays a scene, message by message.

use chronoloc_api::{LIGHT_M_PER_S, Message, Reception, Round};
use fastrand::Rng;
use jiff::SignedDuration;

use crate::{Event, Role, Scene, Schedule, clock::Crystal, gaussian};

const WARM_UP_S: f64 = 30.0;

#[derive(Clone, Debug)]
struct State {
    crystal: Crystal,
    /// What the counter would read at time zero.
    origin_ticks: u64,
    centre: [f64; 3],
    is_on: bool,
    /// The start of a warm-up, and its size as a rate.
    warming: (f64, f64),
}

/// A scene in motion. It yields rounds, and tells the truth as of the last message.
#[derive(Clone, Debug)]
pub struct Simulation {
    scene: Scene,
    states: Vec<State>,
    rng: Rng,
    rounds: u64,
    time_s: f64,
}

impl Simulation {
    pub(crate) fn new(mut scene: Scene) -> Self {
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

    /// What each counter reads, with its fraction, and how many ppm it runs faster than true time.
    pub fn clocks(&self) -> Vec<(f64, f64)> {
        let clock = |board| {
            let (whole, rest) = self.reading(board, 0.0);
            (
                self.wrapped(whole, rest.floor()) as f64 + rest - rest.floor(),
                1e6 * self.lead(board).1,
            )
        };
        (0..self.states.len()).map(clock).collect()
    }

    fn position(&self, board: usize) -> [f64; 3] {
        let [x, y, z] = self.states[board].centre;
        self.scene.boards[board]
            .lap
            .map_or([x, y, z], |([a, b], lap_s)| {
                let (sin, cos) =
                    (std::f64::consts::TAU * self.time_s / lap_s + board as f64).sin_cos();
                [x + a * cos, y + b * sin, z]
            })
    }

    /// The length of the path that the signal takes, if there is one.
    fn path_m(&self, a: usize, b: usize) -> Option<f64> {
        let (from, to, pair) = (self.position(a), self.position(b), [a.min(b), a.max(b)]);
        let distance_m = (0..3)
            .map(|axis| (from[axis] - to[axis]).powi(2))
            .sum::<f64>()
            .sqrt();
        if distance_m > self.scene.reach_m {
            return None;
        }
        let bias_m = match self.scene.link_bias_m {
            0.0 => 0.0,
            sigma_m => {
                sigma_m
                    * gaussian(
                        &mut self
                            .scene
                            .random((1 << 60) + ((pair[0] as u64) << 30) + pair[1] as u64),
                    )
            }
        };
        Some(distance_m + bias_m + self.scene.excess_m.get(&pair).unwrap_or(&0.0))
            .filter(|m| m.is_finite())
    }

    /// How far the board's clock is ahead now, and its rate.
    fn lead(&self, board: usize) -> (f64, f64) {
        let State {
            crystal,
            warming: (since_s, size),
            ..
        } = &self.states[board];
        let warm_s = self.time_s - since_s;
        let share = if *size == 0.0 {
            0.0
        } else {
            -(-warm_s / WARM_UP_S).exp_m1()
        };
        let lead_s = crystal.lead_s
            + crystal.rate * (self.time_s - crystal.time_s)
            + size * (warm_s - WARM_UP_S * share);
        (lead_s, crystal.rate + size * share)
    }

    /// The counter `later_s` from now, as a large whole part and a small rest, to keep its precision.
    fn reading(&self, board: usize, later_s: f64) -> (u64, f64) {
        let (hz, (lead_s, rate)) = (self.scene.description.tick_hz, self.lead(board));
        (
            self.states[board]
                .origin_ticks
                .wrapping_add((self.time_s * hz) as u64),
            hz * (lead_s + later_s * (1.0 + rate)),
        )
    }

    fn wrapped(&self, whole: u64, rest: f64) -> u64 {
        whole.wrapping_add_signed(rest as i64)
            & (u64::MAX >> (64 - self.scene.counter_bits.clamp(1, 64)))
    }

    fn stamp(&mut self, board: usize, later_s: f64) -> u64 {
        self.states[board].crystal.advance(
            self.time_s,
            1e-9 * self.scene.wander_ppb,
            &mut self.rng,
        );
        let (whole, rest) = self.reading(board, later_s);
        self.wrapped(whole, rest.round())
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
            }
        }
    }

    /// Each message's sender, and its only listener if it has one.
    fn plan(&self) -> Vec<(usize, Option<usize>)> {
        let boards = || (0..self.states.len()).filter(|&board| self.states[board].is_on);
        let role = |board: usize| self.scene.boards[board].role;
        match self.scene.schedule {
            Schedule::Broadcast => boards()
                .filter(|&board| role(board) != Role::Listener)
                .map(|board| (board, None))
                .collect(),
            Schedule::TwoWay => {
                let pairs =
                    boards().flat_map(|a| boards().filter(move |&b| a < b).map(move |b| (a, b)));
                let pairs = pairs.filter(|&(a, b)| {
                    [role(a), role(b)] == [Role::Full; 2] && self.path_m(a, b).is_some()
                });
                pairs
                    .flat_map(|(a, b)| [(a, Some(b)), (b, Some(a)), (a, Some(b))])
                    .collect()
            }
        }
    }

    fn send(&mut self, sender: usize, only: Option<usize>) -> Message {
        let tx = (self.scene.boards[sender].role != Role::Blinker).then(|| self.stamp(sender, 0.0));
        let mut receptions = Vec::new();
        for receiver in only.map_or(0..self.states.len(), |only| only..only + 1) {
            let listens = receiver != sender
                && self.states[receiver].is_on
                && self.scene.boards[receiver].role != Role::Blinker;
            let Some(mut path_m) = listens.then(|| self.path_m(sender, receiver)).flatten() else {
                continue;
            };
            if self.rng.f64() < self.scene.loss {
                continue;
            }
            path_m += self.scene.noise_m * gaussian(&mut self.rng);
            if self.rng.f64() < self.scene.gross_errors {
                path_m -= 5.0 + 95.0 * self.rng.f64();
            }
            let delay_ns = (self.scene.boards[sender].antenna_delay_ns
                + self.scene.boards[receiver].antenna_delay_ns)
                / 2.0;
            let rx = self.stamp(receiver, path_m / LIGHT_M_PER_S + 1e-9 * delay_ns);
            receptions.push(Reception::new(self.scene.boards[receiver].id.clone(), rx));
        }
        Message::new(self.scene.boards[sender].id.clone(), tx, receptions)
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
        let plan = self.plan();
        let slot_s = self
            .scene
            .slot_s
            .min(self.scene.round_s / plan.len() as f64);
        let mut messages = Vec::with_capacity(plan.len());
        for (slot, (sender, only)) in plan.into_iter().enumerate() {
            self.time_s = start_s + slot as f64 * slot_s;
            messages.push(self.send(sender, only));
        }
        // The gateway sees a round a few milliseconds late.
        let late = SignedDuration::from_millis((1e3 * start_s + 5.0 * self.rng.f64()) as i64);
        Some(Round::new(
            self.scene
                .start
                .and_then(|start| start.checked_add(late).ok()),
            messages,
        ))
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
