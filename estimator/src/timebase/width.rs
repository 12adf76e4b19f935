//! Notices counters that are narrower than the description says.

use chronoloc_api::{NodeId, Round};
use jiff::Timestamp;

use crate::{params::WIDTH_STAMPS, ticks::Counter};

/// The narrowest counter that a description may state.
const MIN_BITS: u32 = 16;

#[derive(Clone, Debug, Default)]
pub(crate) struct WidthCheck {
    bits_used: u64,
    /// Whether any stamp is other than a signed 32-bit number, widened with its sign.
    is_wide: bool,
    stamps: usize,
    first_time: Option<Timestamp>,
    elapsed_s: f64,
    /// One sender's latest stamp, and how often its stamps stepped back.
    watched: Option<(NodeId, u64)>,
    steps_back: u32,
}

impl WidthCheck {
    pub fn observe(&mut self, round: &Round) {
        for message in &round.messages {
            self.stamps = self.stamps.saturating_add(message.receptions.len());
            for stamp in message.receptions.iter().map(|r| r.rx).chain(message.tx) {
                self.bits_used |= stamp;
                self.is_wide |= stamp >> 31 != 0 && (stamp >> 31) as u8 != u8::MAX;
            }
            let Some(tx) = message.tx else { continue };
            let (id, last) = self
                .watched
                .get_or_insert_with(|| (message.sender.clone(), tx));
            if *id == message.sender {
                self.steps_back = self.steps_back.saturating_add(u32::from(tx < *last));
                *last = tx;
            }
        }
        if let Some(time) = round.time {
            let first = *self.first_time.get_or_insert(time);
            self.elapsed_s = self
                .elapsed_s
                .max(time.duration_since(first).as_secs_f64().abs());
        }
    }

    /// The stated counter, or a narrower one if the stamps never used the top bits though they had
    /// the time to.
    pub fn counter(&self, stated: Counter) -> Counter {
        let seen = Counter {
            bits: (64 - self.bits_used.leading_zeros()).min(if self.is_wide { 64 } else { 32 }),
            ..stated
        };
        if self.stamps < WIDTH_STAMPS || !(MIN_BITS..stated.bits).contains(&seen.bits) {
            return stated;
        }
        let had_time = match self.first_time {
            Some(_) => self.elapsed_s > 2.0 * seen.wrap_s() + 0.2,
            None => seen.bits + 4 <= stated.bits,
        };
        let listeners_only = self.watched.is_none() && self.first_time.is_some();
        let wrapped =
            self.steps_back >= 2 || listeners_only || self.elapsed_s > 20.0 * seen.wrap_s();
        if had_time && wrapped { seen } else { stated }
    }
}
