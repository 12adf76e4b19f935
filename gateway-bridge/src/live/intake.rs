//! From the ports' events to rounds in the spool, with the figures of the bridge's health.

use std::{
    collections::{BTreeMap, VecDeque},
    fs::File,
    io::Write,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use chronoloc_api::{BridgeHealth, NodeId, PortHealth, PortState};
use jiff::Timestamp;
use tokio::{
    sync::{Notify, mpsc},
    task::JoinSet,
    time::{MissedTickBehavior, interval, sleep_until},
};

use super::{
    Settings, Shared, StartError, note_problem,
    port::{Event, Port},
    upload::REPORT_INTERVAL,
};
use crate::{
    pipeline::Pipeline,
    recording::{self, Entry, Kind},
    time::Arrival,
};

/// A node or a port counts as heard for this long. The slowest firmware sends every 5 s.
const LATELY: Duration = Duration::from_secs(12);
const MAX_NODES_LISTED: usize = 2000;
const RATE_SECONDS: usize = 5;
/// A sniffer in one of its menus needs a second `b`, and one in the id menu never obeys.
const MOST_ASKS: u32 = 5;

struct PortRecord {
    health: PortHealth,
    /// Those of earlier connections.
    past_bad_frames: u64,
    /// When it was opened, or last gave a frame.
    active: Option<Instant>,
    ask_binary: Arc<Notify>,
    asked: (u32, Option<Instant>),
}

pub(super) struct Intake<'a> {
    shared: &'a Shared,
    pipeline: Pipeline,
    ports: Vec<PortRecord>,
    events: mpsc::Receiver<(usize, Event)>,
    _readers: JoinSet<()>,
    recording: Option<File>,
    recording_problem: Option<String>,
    start: Instant,
    rounds: u64,
    /// The count of rounds at each of the last seconds.
    counts: VecDeque<(Instant, u64)>,
    heard: BTreeMap<NodeId, Instant>,
}

impl<'a> Intake<'a> {
    pub fn start(settings: &Settings, shared: &'a Shared) -> Result<Self, StartError> {
        let open = |path: &std::path::PathBuf| {
            recording::open_to_append(path).map_err(|error| StartError::File(path.clone(), error))
        };
        let recording = settings.record.as_ref().map(open).transpose()?;
        let ((sender, events), mut readers, mut ports) =
            (mpsc::channel(256), JoinSet::new(), Vec::new());
        for (index, path) in settings.ports.iter().enumerate() {
            let (mut health, ask_binary) = (PortHealth::default(), Arc::new(Notify::new()));
            health.path = path.display().to_string();
            readers.spawn(
                Port {
                    index,
                    path: path.clone(),
                    baud: settings.baud,
                    events: sender.clone(),
                    ask_binary: ask_binary.clone(),
                }
                .keep_reading(),
            );
            ports.push(PortRecord {
                health,
                past_bad_frames: 0,
                active: None,
                ask_binary,
                asked: (0, None),
            });
        }
        let mut intake = Self {
            shared,
            pipeline: Pipeline::new(&settings.decoding),
            ports,
            events,
            _readers: readers,
            recording,
            recording_problem: None,
            start: Instant::now(),
            rounds: 0,
            counts: VecDeque::new(),
            heard: BTreeMap::new(),
        };
        intake.record(
            Kind::Started,
            settings.ports.len() - 1,
            intake.arrival(intake.start),
            &[],
        );
        Ok(intake)
    }

    pub async fn run(
        mut self,
        stop: impl Future<Output = ()>,
        mut on_health: impl FnMut(&BridgeHealth),
    ) {
        let (mut stop, mut seconds) = (pin!(stop), interval(Duration::from_secs(1)));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let due = self.pipeline.rounds.deadline_ns().and_then(|ns| {
                self.start
                    .checked_add(Duration::from_nanos(ns.max(0) as u64))
            });
            tokio::select! {
                // Bytes that have arrived go in before a round is closed for want of them.
                biased;
                () = &mut stop => break,
                _ = seconds.tick() => {
                    let health = self.health();
                    on_health(&health);
                    self.shared.health.send_replace(health);
                }
                Some((port, event)) = self.events.recv() => self.handle(port, event),
                () = sleep_until(due.unwrap_or(self.start).into()), if due.is_some() => {
                    self.pipeline.rounds.advance(self.arrival(Instant::now()).steady_ns);
                }
            }
            self.spool_rounds();
        }
        while let Ok((port, event)) = self.events.try_recv() {
            self.handle(port, event);
        }
        self.pipeline.rounds.flush();
        self.spool_rounds();
    }

    fn arrival(&self, at: Instant) -> Arrival {
        let unix_ns = Timestamp::now().as_nanosecond() - at.elapsed().as_nanos() as i128;
        Arrival {
            steady_ns: (at - self.start).as_nanos() as i64,
            unix_ns: unix_ns.clamp(0, i64::MAX.into()) as i64,
        }
    }

    fn handle(&mut self, index: usize, event: Event) {
        match event {
            Event::Opened => {
                let port = &mut self.ports[index];
                tracing::info!("opened {}", port.health.path);
                (port.active, port.asked, port.health.problem) =
                    (Some(Instant::now()), (0, None), None);
                port.health.state = PortState::Listening;
                port.health.connections += 1;
            }
            Event::Bytes(bytes, at) => self.take_bytes(index, &bytes, at),
            Event::Closed(problem) => {
                if self.ports[index].active.take().is_some() {
                    self.record(Kind::PortLost, index, self.arrival(Instant::now()), &[]);
                }
                let port = &mut self.ports[index];
                port.past_bad_frames += self
                    .pipeline
                    .close(index)
                    .map_or(0, |reader| reader.bad_frames());
                port.health.state = PortState::Waiting;
                note_problem(&mut port.health.problem, Some(problem));
            }
        }
    }

    fn take_bytes(&mut self, index: usize, bytes: &[u8], at: Instant) {
        let arrival = self.arrival(at);
        self.record(Kind::Bytes, index, arrival, bytes);
        let (found, port) = (
            self.pipeline.push(index, bytes, Some(arrival)),
            &mut self.ports[index],
        );
        if found.frames == 0 {
            return;
        }
        port.health.frames += found.frames;
        (port.active, port.health.last_frame, port.health.state) =
            (Some(at), arrival.time(), PortState::Reading);
        if !found.sniffer_text {
            port.asked.0 = 0;
        } else if port.asked.0 < MOST_ASKS
            && port
                .asked
                .1
                .is_none_or(|last| at - last > Duration::from_secs(1))
        {
            port.asked = (port.asked.0 + 1, Some(at));
            port.ask_binary.notify_one();
        }
    }

    fn record(&mut self, kind: Kind, port: usize, arrival: Arrival, bytes: &[u8]) {
        if let Some(file) = &mut self.recording {
            let written = file.write_all(
                &Entry {
                    kind,
                    port: port as u8,
                    arrival,
                    bytes,
                }
                .encode(),
            );
            note_problem(
                &mut self.recording_problem,
                written
                    .err()
                    .map(|error| format!("cannot add to the recording: {error}")),
            );
        }
    }

    fn spool_rounds(&mut self) {
        for round in self.pipeline.take_rounds() {
            let now = Instant::now();
            for id in round.nodes() {
                if self.heard.len() < MAX_NODES_LISTED || self.heard.contains_key(id) {
                    self.heard.insert(id.clone(), now);
                }
            }
            self.rounds += 1;
            self.shared.spool().append(&round);
            self.shared.spooled.notify_one();
        }
    }

    fn port_health(&mut self, index: usize) -> PortHealth {
        let (reader, port) = (self.pipeline.reader(index), &mut self.ports[index]);
        port.health.bad_frames = port.past_bad_frames + reader.bad_frames();
        port.health.format = reader.format().map(|format| format.to_string());
        let Some(active) = port.active else {
            return port.health.clone();
        };
        let is_silent = active.elapsed() > LATELY;
        if is_silent {
            port.health.state = PortState::Listening;
        }
        let problem = reader
            .advice()
            .or_else(|| match reader.complaints().first() {
                _ if !is_silent => (port.asked.0 == MOST_ASKS).then(|| {
                    "the sniffer stays in text mode, which is slower. Unplug and replug it".into()
                }),
                Some(first) if port.health.last_frame.is_none() => Some(format!(
                    "bytes come, but no frames ({first}). Check --baud and --format"
                )),
                _ => Some(
                    "no frames are coming. Check that the other boards are powered and in range"
                        .into(),
                ),
            });
        let problem = problem.map(|problem| format!("{}: {problem}", port.health.path));
        note_problem(&mut port.health.problem, problem);
        port.health.clone()
    }

    fn health(&mut self) -> BridgeHealth {
        self.heard.retain(|_, last| last.elapsed() < LATELY);
        self.counts.push_back((Instant::now(), self.rounds));
        self.counts
            .drain(..self.counts.len().saturating_sub(RATE_SECONDS + 1));
        let mut health = BridgeHealth::default();
        health.version = env!("CARGO_PKG_VERSION").into();
        (health.uptime_s, health.report_interval_s) = (
            self.start.elapsed().as_secs_f64(),
            REPORT_INTERVAL.as_secs_f64(),
        );
        health.ports = (0..self.ports.len())
            .map(|index| self.port_health(index))
            .collect();
        health.rounds_per_s = (self.rounds - self.counts[0].1) as f64
            / self.counts[0].0.elapsed().as_secs_f64().max(1.0);
        (health.nodes, health.rounds) = (self.heard.keys().cloned().collect(), self.rounds);
        health.bad_frames = health.ports.iter().map(|port| port.bad_frames).sum();
        let spool = self.shared.spool();
        (health.backlog_rounds, health.backlog_bytes) = spool.backlog();
        (health.refused_rounds, health.dropped_rounds) =
            (spool.refused_rounds, spool.dropped_rounds);
        health.problem = spool
            .problem
            .clone()
            .or(self.shared.upload_problem.borrow().clone())
            .or(self.recording_problem.clone());
        health
    }
}
