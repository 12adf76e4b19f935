//! Finds a port's speed by listening, where the user has not stated one.

use std::time::Duration;

pub(super) const USUAL_BAUD: u32 = 115_200;
pub(crate) const LINKTRACK_BAUD: u32 = 921_600;
pub(super) const BAUDS: [u32; 2] = [USUAL_BAUD, LINKTRACK_BAUD];
/// Several of the longest frames, and more than an ESP32 prints at another speed as it boots.
const TRIAL_BYTES: usize = 4_096;
const TRIAL_TIME: Duration = Duration::from_secs(2);

/// What has come at one speed.
#[derive(Default)]
pub(super) struct Trial {
    since: Option<Duration>,
    bytes: usize,
    unprintable: usize,
}

impl Trial {
    pub fn hear(&mut self, bytes: &[u8], now: Duration) {
        let is_text = |byte: &&u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
        self.since.get_or_insert(now);
        self.bytes += bytes.len();
        self.unprintable += bytes.len() - bytes.iter().filter(is_text).count();
    }

    /// At a wrong speed most bytes are not text. At the right one, hardly any.
    pub fn is_garbled(&self) -> bool {
        4 * self.unprintable > self.bytes
    }

    /// Whether to try another speed, given that no frame has come.
    pub fn has_failed(&self, now: Duration) -> bool {
        let is_long = self
            .since
            .is_some_and(|since| now.saturating_sub(since) >= TRIAL_TIME);
        is_long && self.bytes >= TRIAL_BYTES && self.is_garbled()
    }
}
