//! The bridge's side of one port: its health, and all that is ever written to it.

use std::time::Duration;

use chronoloc_api::{PortHealth, PortState};
use tokio::sync::mpsc;

use super::{
    Settings, note_problem,
    port::Command,
    speed::{BAUDS, Trial},
    starter::Starter,
};
use crate::{formats::PortReader, pipeline::Yield};

/// A node or a port counts as heard for this long. The slowest firmware sends every 10 s.
pub(super) const LATELY: Duration = Duration::from_secs(12);
/// A sniffer in one of its menus needs a second `b`, and one in the id menu never obeys.
const MOST_ASKS: u32 = 5;

/// Its times count from the bridge's start.
pub(super) struct Link {
    pub health: PortHealth,
    /// Those of earlier connections.
    past_bad_frames: u64,
    commands: mpsc::Sender<Command>,
    connection: Option<Connection>,
}

#[derive(Default)]
struct Connection {
    /// When it was opened, or last gave a frame.
    active: Duration,
    has_frames: bool,
    /// How often a sniffer has been asked for binary output, and when last.
    asks: u32,
    asked: Option<Duration>,
    starter: Option<Starter>,
    trial: Trial,
    /// How many speeds have failed. It is `None` where the speed is stated.
    failed_speeds: Option<usize>,
}

impl Link {
    pub fn new(path: String, commands: mpsc::Sender<Command>) -> Self {
        let mut health = PortHealth::default();
        health.path = path;
        Self {
            health,
            past_bad_frames: 0,
            commands,
            connection: None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.connection.is_some()
    }

    pub fn opened(&mut self, index: usize, settings: &Settings, now: Duration) {
        tracing::info!("opened {}", self.health.path);
        (self.health.state, self.health.problem) = (PortState::Listening, None);
        self.health.connections += 1;
        let format = settings.decoding.format;
        self.connection = Some(Connection {
            active: now,
            starter: format.and_then(|format| Starter::new(format, index, &settings.peers, now)),
            failed_speeds: settings.finds_baud.then_some(0),
            ..Connection::default()
        });
    }

    pub fn closed(&mut self, problem: String, reader: Option<PortReader>) {
        self.connection = None;
        self.past_bad_frames += reader.map_or(0, |reader| reader.bad_frames());
        self.health.state = PortState::Waiting;
        note_problem(&mut self.health.problem, Some(problem));
    }

    pub fn heard(&mut self, bytes: &[u8], found: Yield, now: Duration) {
        let Some(connection) = &mut self.connection else {
            return;
        };
        if let Some(starter) = &mut connection.starter {
            starter.hear(bytes, found.frames > 0, now);
        }
        if found.frames == 0 {
            return connection.trial.hear(bytes, now);
        }
        (connection.active, connection.has_frames) = (now, true);
        self.health.frames += found.frames;
        self.health.state = PortState::Reading;
        let last = connection.asked;
        let is_due = last.is_none_or(|last| now.saturating_sub(last) > Duration::from_secs(1));
        if !found.sniffer_text {
            connection.asks = 0;
        } else if connection.asks < MOST_ASKS && is_due {
            connection.asks += 1;
            connection.asked = Some(now);
            // Any other byte can wipe a Bitcraze node.
            let _ = self.commands.try_send(Command::Write(b"b".into()));
        }
    }

    /// Starts a silent board, or tries another speed, if it is time to.
    pub fn poll(&mut self, reader: &PortReader, now: Duration) {
        let Some(connection) = &mut self.connection else {
            return;
        };
        // The user may have named the wrong port, and a Bitcraze node takes digits for commands.
        let starter = connection
            .starter
            .as_mut()
            .filter(|_| !reader.is_another_board());
        if let Some(bytes) = starter.and_then(|starter| starter.poll(now)) {
            let text = String::from_utf8_lossy(bytes.trim_ascii());
            if !text.is_empty() {
                tracing::info!("{} is silent, so it is sent `{text}`", self.health.path);
            }
            let _ = self.commands.try_send(Command::Write(bytes));
        }
        if let Some(failed) = &mut connection.failed_speeds
            && !connection.has_frames
            && !reader.knows_the_board()
            && connection.trial.has_failed(now)
        {
            *failed += 1;
            let baud = BAUDS[*failed % BAUDS.len()];
            if *failed < BAUDS.len() {
                tracing::info!(
                    "{} gives no frames, so {baud} baud is tried",
                    self.health.path
                );
            }
            connection.trial = Trial::default();
            let _ = self.commands.try_send(Command::SetBaud(baud));
        }
    }

    pub fn report(&mut self, reader: &PortReader, now: Duration) -> PortHealth {
        self.health.bad_frames = self.past_bad_frames + reader.bad_frames();
        self.health.format = reader.format().map(|format| format.to_string());
        if let Some(connection) = &self.connection {
            let is_silent = now.saturating_sub(connection.active) > LATELY;
            if is_silent {
                self.health.state = PortState::Listening;
            }
            let problem = connection.problem(reader, is_silent);
            let problem = problem.map(|problem| format!("{}: {problem}", self.health.path));
            note_problem(&mut self.health.problem, problem);
        }
        self.health.clone()
    }
}

impl Connection {
    fn problem(&self, reader: &PortReader, is_silent: bool) -> Option<String> {
        // A healthy board prints its banner too, just before its first frame.
        if !is_silent {
            let stays_in_text =
                "the sniffer stays in text mode, which is slower. Unplug and replug it";
            let is_stuck = self.asks == MOST_ASKS;
            return reader
                .firm_advice()
                .or(is_stuck.then(|| stays_in_text.into()));
        }
        let is_garbled = self.trial.is_garbled() || self.failed_speeds > Some(0);
        reader.advice().or(Some(match reader.first_complaint() {
            _ if self.has_frames => {
                "no frames are coming. Check that the other boards are powered and in range".into()
            }
            Some(first) if is_garbled => {
                format!("bytes come, but no frames ({first}). Check --baud and --format")
            }
            Some(first) => format!(
                "text comes, so the speed is right, but no frames ({first}). Check the board's \
                 firmware, and that the other boards are powered and in range"
            ),
            None if reader.format().is_some() => "no frames are coming. Check that this is the \
                board's port, and that the other boards are powered and in range"
                .into(),
            None => {
                "no frames are coming. Check that the other boards are powered and in range. A \
                DWM1001 or DWM3001CDK is silent until asked: give --format pans or qorvo-cli"
                    .into()
            }
        }))
    }
}
