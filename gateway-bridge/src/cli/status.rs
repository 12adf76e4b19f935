//! The log and the status line, which share standard error.

use std::io::{IsTerminal, Write, stderr};

use chronoloc_api::BridgeHealth;
use tracing_subscriber::fmt;

const ERASE_LINE: &str = "\r\x1b[K";
/// Where standard error is no terminal, the status is logged at these seconds and then each minute.
const FIRST_LOGS_S: [u64; 2] = [2, 10];

pub struct Status {
    is_redrawn: bool,
    seconds: u64,
}

impl Status {
    /// Also starts the log.
    pub fn start(as_json: bool) -> Self {
        let is_redrawn = stderr().is_terminal() && !as_json;
        let writer = move || {
            if is_redrawn {
                let _ = stderr().write_all(ERASE_LINE.as_bytes());
            }
            stderr()
        };
        let log = fmt()
            .with_writer(writer)
            .with_ansi(false)
            .with_target(false)
            .log_internal_errors(false);
        if as_json {
            log.json().flatten_event(true).init()
        } else {
            log.init()
        }
        Self {
            is_redrawn,
            seconds: 0,
        }
    }

    pub fn show(&mut self, health: &BridgeHealth) {
        if self.is_redrawn {
            let _ = write!(stderr(), "{ERASE_LINE}{}", line(health));
        } else if FIRST_LOGS_S.contains(&self.seconds) || self.seconds % 60 == 59 {
            tracing::info!("{}", line(health));
        }
        self.seconds += 1;
    }
}

impl Drop for Status {
    fn drop(&mut self) {
        if self.is_redrawn && self.seconds > 0 {
            let _ = writeln!(stderr());
        }
    }
}

fn line(health: &BridgeHealth) -> String {
    let losses = [
        (health.refused_rounds, "refused"),
        (health.dropped_rounds, "given up"),
    ];
    let losses: String = losses
        .iter()
        .filter(|loss| loss.0 > 0)
        .map(|(count, what)| format!(", {count} {what}"))
        .collect();
    format!(
        "{:.1} rounds/s, {} nodes, {} bad frames, backlog {}{losses}",
        health.rounds_per_s,
        health.nodes.len(),
        health.bad_frames,
        health.backlog_rounds
    )
}
