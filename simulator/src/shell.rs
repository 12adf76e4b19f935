//! The consoles of the boards that must be asked to stream. Each refuses any byte that a bridge
//! has no business sending.

use std::time::Duration;

const PANS_BANNER: &str =
    "\r\n DWM1001 TWR Real Time Location System\r\n\r\n Help      :  ? or help\r\n\r\n";
const PANS_PROMPT: &str = "dwm> ";

/// How a bridge may find a DWM1001 tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ShellState {
    /// Its shell is closed.
    Reset,
    /// The same, and it takes one byte to wake.
    Asleep,
    /// Its shell is open, and no command has been given.
    Open,
    /// `lec` was the last command, and switched the stream off.
    Stopped,
    /// `lec` was the last command, and switched it on.
    Streaming,
}

/// The shell of a DWM1001 tag with the PANS firmware.
#[derive(Clone, Debug)]
pub struct PansShell {
    state: ShellState,
    last_cr: Option<Duration>,
    line: String,
}

impl PansShell {
    /// One in this state.
    pub fn new(state: ShellState) -> Self {
        Self {
            state,
            last_cr: None,
            line: String::new(),
        }
    }

    /// Whether it prints its ranges.
    pub fn is_streaming(&self) -> bool {
        self.state == ShellState::Streaming
    }

    /// Its answer to `bytes`, which came at `now`.
    ///
    /// # Errors
    /// They are more than CRs and, at the prompt, `lec`.
    pub fn receive(&mut self, bytes: &[u8], now: Duration) -> Result<Vec<u8>, String> {
        let answers = bytes.iter().map(|&byte| self.key(byte.into(), now));
        answers
            .collect::<Result<String, _>>()
            .map(String::into_bytes)
    }

    fn key(&mut self, key: char, now: Duration) -> Result<String, String> {
        use ShellState::{Asleep, Open, Reset, Stopped, Streaming};
        match (self.state, key, self.line.as_str()) {
            (Asleep, '\r', _) => self.state = Reset,
            (Reset, '\r', _) => {
                let is_second = |last: Duration| now.saturating_sub(last) < Duration::from_secs(1);
                if self.last_cr.replace(now).is_some_and(is_second) {
                    self.state = Open;
                    return Ok(format!("{PANS_BANNER}{PANS_PROMPT}"));
                }
            }
            (Open, '\r', "") => return Ok(format!("\r\n{PANS_PROMPT}")),
            // An empty line repeats the last command.
            (Open | Stopped | Streaming, '\r', "" | "lec") => {
                self.state = if self.is_streaming() {
                    Stopped
                } else {
                    Streaming
                };
                self.line.clear();
                return Ok(format!("\r\n{PANS_PROMPT}"));
            }
            (Open | Stopped | Streaming, _, line) if "lec".starts_with(&format!("{line}{key}")) => {
                self.line.push(key);
                return Ok(key.into());
            }
            (state, _, line) => {
                return Err(format!("{key:?} after {line:?}, in the state {state:?}"));
            }
        }
        Ok(String::new())
    }
}

/// The console of a DWM3001CDK with Qorvo's CLI firmware.
#[derive(Clone, Debug)]
pub struct QorvoShell {
    /// What it has still to be sent.
    expected: Vec<u8>,
    address: u16,
}

impl QorvoShell {
    /// One that takes `command` and a line end, once, and then ranges under `address`.
    pub fn new(command: &str, address: u16) -> Self {
        Self {
            expected: format!("{command}\r\n").into(),
            address,
        }
    }

    /// Whether it prints its ranges.
    pub fn is_streaming(&self) -> bool {
        self.expected.is_empty()
    }

    /// Its answer to `bytes`.
    ///
    /// # Errors
    /// They are not the next of its one command.
    pub fn receive(&mut self, bytes: &[u8]) -> Result<Vec<u8>, String> {
        if !self.expected.starts_with(bytes) {
            return Err(format!(
                "\"{}\" in place of \"{}\"",
                bytes.escape_ascii(),
                self.expected.escape_ascii()
            ));
        }
        self.expected.drain(..bytes.len());
        let mut answer = bytes.to_vec();
        if self.is_streaming() && !bytes.is_empty() {
            let address = self.address;
            answer.extend(
                format!(
                    "FiRa Session Parameters: {{\r\nRANGING_DURATION [ms]: 200,\r\n\
                 DEVICE_MAC_ADDRESS: 0x{address:04x},\r\n}}\r\nok\r\n"
                )
                .bytes(),
            );
        }
        Ok(answer)
    }
}
