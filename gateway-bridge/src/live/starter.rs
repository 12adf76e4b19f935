//! Starts the stream of a board that is silent until asked. It has no I/O and no clock of its own.
//!
//! There is one only for a format that the user has named, and it writes only to a port that has
//! been silent for long enough. What it sends changes nothing that a board stores.

use std::time::Duration;

use crate::Format;

/// A still PANS tag reports every 10 s as it comes from the box.
const PANS_SILENCE: Duration = Duration::from_secs(11);
/// Qorvo's firmware reports five times a second, also when no peer answers.
const QORVO_SILENCE: Duration = Duration::from_secs(3);
/// Above a minute, which is PANS's slowest rate.
const LONGEST_SILENCE: Duration = Duration::from_secs(90);
/// Two CRs within a second open the shell, and a sleeping tag takes one more to wake.
const KNOCKS: u32 = 3;
const KNOCK_GAP: Duration = Duration::from_millis(400);
const PROMPT: &[u8] = b"dwm>";
const BANNER: &[u8] = b"DWM1001 TWR";

#[derive(Clone, Copy)]
enum Step {
    Listening,
    /// So many CRs are sent, and no prompt has come.
    Knocking(u32),
    /// In an open shell a CR repeats the last command, which may have started the stream.
    AtPrompt,
}

pub(super) struct Starter {
    command: Vec<u8>,
    needs_shell: bool,
    step: Step,
    /// When the last byte came or went.
    active: Duration,
    silence: Duration,
    /// The end of what has come since the last knock.
    answer: Vec<u8>,
    is_new_shell: bool,
}

impl Starter {
    /// For the port of this index. The first DWM3001CDK ranges to `peers`, and any further ones
    /// become those peers in turn.
    pub fn new(format: Format, port: usize, peers: &[u16], now: Duration) -> Option<Self> {
        let (command, silence) = match (format, port) {
            (Format::Pans, _) => ("lec\r".into(), PANS_SILENCE),
            (Format::QorvoCli, 0) => {
                let peers: Vec<String> = peers.iter().map(u16::to_string).collect();
                let command = format!("INITF -MULTI -ADDR=0 -PADDR=[{}]\r\n", peers.join(","));
                (command, QORVO_SILENCE)
            }
            (Format::QorvoCli, _) => {
                let address = peers.get(port - 1)?;
                (
                    format!("RESPF -MULTI -ADDR={address} -PADDR=0\r\n"),
                    QORVO_SILENCE,
                )
            }
            _ => return None,
        };
        Some(Self {
            command: String::into_bytes(command),
            needs_shell: format == Format::Pans,
            step: Step::Listening,
            active: now,
            silence,
            answer: Vec::new(),
            is_new_shell: false,
        })
    }

    /// Notes what the board sent, and whether it held a record.
    pub fn hear(&mut self, bytes: &[u8], has_frames: bool, now: Duration) {
        self.active = now;
        if has_frames {
            self.step = Step::Listening;
        } else if let Step::Knocking(_) = self.step {
            self.answer.extend(bytes);
            let holds = |word: &[u8]| self.answer.windows(word.len()).any(|part| part == word);
            self.is_new_shell |= holds(BANNER);
            if holds(PROMPT) {
                self.step = Step::AtPrompt;
            }
            self.answer
                .drain(..self.answer.len().saturating_sub(BANNER.len()));
        }
    }

    /// What to write now, if anything.
    pub fn poll(&mut self, now: Duration) -> Option<Vec<u8>> {
        let wait = match self.step {
            Step::Knocking(..KNOCKS) => KNOCK_GAP,
            Step::AtPrompt if self.is_new_shell => KNOCK_GAP,
            _ => self.silence,
        };
        if now.saturating_sub(self.active) < wait {
            return None;
        }
        self.active = now;
        self.step = match self.step {
            Step::Knocking(knocks @ ..KNOCKS) => Step::Knocking(knocks + 1),
            Step::Listening | Step::Knocking(_) if self.needs_shell => {
                self.is_new_shell = false;
                Step::Knocking(1)
            }
            _ => {
                // `lec` toggles, so a tag that is slower still needs a longer wait to be heard.
                self.silence = LONGEST_SILENCE.min(2 * self.silence);
                self.step = Step::Listening;
                return Some(self.command.clone());
            }
        };
        Some(b"\r".into())
    }
}

#[cfg(test)]
mod tests {
    use chronoloc_simulator::{PansShell, ShellState};

    use super::*;

    /// Whether the board streams to the end of twenty minutes, with a report every `period_s`
    /// from `anchors_on_s`. The shell refuses any byte that a bridge must not send.
    fn streams_at_last(state: ShellState, period_s: u64, anchors_on_s: u64) -> bool {
        let mut starter = Starter::new(Format::Pans, 0, &[], Duration::ZERO).unwrap();
        let (mut shell, mut last_write_s) = (PansShell::new(state), 0);
        for tenths in 1..12_000 {
            let now = Duration::from_millis(100 * tenths);
            if shell.is_streaming() && tenths % (10 * period_s) == 0 && tenths >= 10 * anchors_on_s
            {
                starter.hear(b"DIST", true, now);
            }
            if let Some(bytes) = starter.poll(now) {
                last_write_s = now.as_secs();
                starter.hear(&shell.receive(&bytes, now).unwrap(), false, now);
            }
        }
        let is_healthy = state == ShellState::Streaming && period_s <= 10 && anchors_on_s == 0;
        shell.is_streaming() && last_write_s < 900 && !(is_healthy && last_write_s > 0)
    }

    #[test]
    fn a_pans_tag_ends_up_streaming_from_any_state() {
        use ShellState::*;
        for state in [Reset, Asleep, Open, Stopped, Streaming] {
            for period_s in [1, 10, 60] {
                for anchors_on_s in [0, 15, 30, 50, 100, 200] {
                    assert!(
                        streams_at_last(state, period_s, anchors_on_s),
                        "{state:?}, every {period_s} s from {anchors_on_s} s"
                    );
                }
            }
        }
    }
}
