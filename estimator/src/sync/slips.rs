//! Recovers clocks that did not walk but jumped: in offset by a cycle slip, or in rate by a trim.

use super::window::{Transition, Window};

/// A clock has jumped if this many of its receptions say so, and two in three.
const LEAST_VOTES: u32 = 3;

/// The receptions of one state.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Votes {
    pub all: u32,
    pub rejected: u32,
}

impl Window {
    /// Frees the newest state of each clock that most of its links say has left its line. That is
    /// done before the fit, since one that bends a clock to follow a jump spoils all the others.
    pub fn free_jumped_clocks(&mut self) {
        let first = self.knots.len() - self.columns.len();
        for (knot, column) in self.knots[first..].iter_mut().zip(&mut self.columns) {
            let Votes { all, rejected } = std::mem::take(&mut column.jumps);
            if rejected >= LEAST_VOTES
                && 3 * rejected >= 2 * all
                && knot.transition == Transition::Walk
            {
                knot.transition = Transition::Slip;
            }
        }
    }

    /// Lets a clock jump where most of its receptions are rejected, two epochs or more in a row.
    /// Returns whether any was freed.
    pub fn free_slipped_clocks(&mut self) -> bool {
        if self
            .receptions
            .iter()
            .all(|reception| reception.is_accepted())
        {
            return false;
        }
        let (width, votes) = (self.columns.len(), self.votes());
        let is_bad = |at: usize| 2 * votes[at].rejected > votes[at].all;
        let mut is_retried = vec![false; self.states.len()];
        for column in 0..width {
            let heard: Vec<usize> = (column..votes.len())
                .step_by(width)
                .filter(|&at| votes[at].all > 0)
                .collect();
            for run in heard.chunk_by(|&a, &b| is_bad(a) == is_bad(b)) {
                if run.len() > 1 && is_bad(run[0]) {
                    // The window's first state is a start, whatever went before it.
                    self.free_run(&run[usize::from(run[0] < width)..], &mut is_retried);
                }
            }
        }
        let weight = self.noise.sigma_m().powi(-2) as f32;
        for message in &self.messages {
            let is_retried = &is_retried[message.epoch * width..];
            let is_sender_retried = message.sender.is_some_and(|sender| is_retried[sender]);
            for reception in &mut self.receptions[message.receptions.clone()] {
                if is_sender_retried || is_retried[usize::from(reception.column)] {
                    reception.weight = weight;
                }
            }
        }
        is_retried.contains(&true)
    }

    /// A slip at the run's start, and its last receptions tried again, let the rest follow.
    fn free_run(&mut self, run: &[usize], is_retried: &mut [bool]) {
        if run
            .iter()
            .all(|&at| self.knots[at].transition == Transition::Walk)
        {
            self.knots[run[0]].transition = Transition::Slip;
            run.iter()
                .rev()
                .take(2)
                .for_each(|&at| is_retried[at] = true);
        }
    }

    fn votes(&self) -> Vec<Votes> {
        let mut votes = vec![Votes::default(); self.states.len()];
        for message in &self.messages {
            let votes = &mut votes[message.epoch * self.columns.len()..];
            for reception in &self.receptions[message.receptions.clone()] {
                for column in message.sender.into_iter().chain([reception.column.into()]) {
                    votes[column].all += 1;
                    votes[column].rejected += u32::from(!reception.is_accepted());
                }
            }
        }
        votes
    }
}
