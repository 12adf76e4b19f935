//! What the boards' counters read.

use super::Simulation;

const WARM_UP_S: f64 = 30.0;

impl Simulation {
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

    /// The board whose crystal drives this one.
    fn source(&self, board: usize) -> usize {
        let wired_to = self.scene.boards[board].wired_to;
        wired_to
            .filter(|&other| other < self.states.len())
            .unwrap_or(board)
    }

    /// How far the board's clock is ahead now, and its rate.
    fn lead(&self, board: usize) -> (f64, f64) {
        let state = &self.states[self.source(board)];
        let (crystal, (since_s, size)) = (&state.crystal, state.warming);
        let warm_s = self.time_s - since_s;
        let share = if size == 0.0 {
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

    fn bits(&self) -> u32 {
        self.scene.counter_bits.clamp(1, 64)
    }

    fn wrapped(&self, whole: u64, rest: f64) -> u64 {
        whole.wrapping_add_signed(rest as i64) & (u64::MAX >> (64 - self.bits()))
    }

    /// What the counter reads `later_s` from now.
    pub(super) fn stamp(&mut self, board: usize, later_s: f64) -> u64 {
        let (source, wander) = (self.source(board), 1e-9 * self.scene.wander_ppb);
        self.states[source]
            .crystal
            .advance(self.time_s, wander, &mut self.rng);
        let (whole, rest) = self.reading(board, later_s);
        self.wrapped(whole, rest.round())
    }

    /// What the board's firmware makes of a stamp.
    pub(super) fn reported(&self, board: usize, ticks: u64) -> u64 {
        let flaw = self.scene.boards[board].flaw;
        flaw.map_or(ticks, |flaw| flaw.garble(ticks, self.bits()))
    }

    /// Starts the counter of each board that sleeps, 1 to 3 ms before now.
    pub(super) fn wake_sleepers(&mut self) {
        for board in 0..self.states.len() {
            if self.scene.boards[board].sleeps {
                let awake_s = 1e-3 + 2e-3 * self.rng.f64();
                let at_waking = self.stamp(board, -awake_s);
                let origin = &mut self.states[board].origin_ticks;
                *origin = origin.wrapping_sub(at_waking);
            }
        }
    }
}
