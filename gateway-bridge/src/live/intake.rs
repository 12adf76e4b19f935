//! From the ports' events to rounds in the spool, with the figures of the bridge's health.

use std::{
    collections::{BTreeMap, VecDeque},
    fs::File,
    io::Write,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use chronoloc_api::{BridgeHealth, NodeId};
use jiff::Timestamp;
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{MissedTickBehavior, interval, sleep_until},
};

use super::{
    Settings, Shared, StartError,
    link::{LATELY, Link},
    names::{LINKS, Names},
    note_problem,
    port::{Event, Port},
    upload::REPORT_INTERVAL,
};
use crate::{
    pipeline::Pipeline,
    recording::{self, Entry, Kind},
    time::Arrival,
};

const MAX_NODES_LISTED: usize = 2000;
const RATE_SECONDS: usize = 5;
/// Short enough for a board that needs two bytes within a second.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Intake<'a> {
    settings: &'a Settings,
    shared: &'a Shared,
    pipeline: Pipeline,
    ports: Vec<Link>,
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
    pub fn start(settings: &'a Settings, shared: &'a Shared) -> Result<Self, StartError> {
        let open = |path: &std::path::PathBuf| {
            recording::open_to_append(path).map_err(|error| StartError::File(path.clone(), error))
        };
        let recording = settings.record.as_ref().map(open).transpose()?;
        let (sender, events) = mpsc::channel(256);
        let (mut readers, mut ports) = (JoinSet::new(), Vec::new());
        let names = Arc::new(Names::new(LINKS.as_ref(), &settings.ports));
        for (index, path) in settings.ports.iter().enumerate() {
            let (to_port, commands) = mpsc::channel(4);
            let port = Port {
                index,
                path: path.clone(),
                baud: settings.baud,
                events: sender.clone(),
                commands,
                names: names.clone(),
            };
            readers.spawn(port.keep_reading());
            ports.push(Link::new(path.display().to_string(), to_port));
        }
        let mut intake = Self {
            settings,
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
        let last_port = settings.ports.len() - 1;
        intake.record(Kind::Started, last_port, intake.arrival(intake.start), &[]);
        Ok(intake)
    }

    pub async fn run(
        mut self,
        stop: impl Future<Output = ()>,
        mut on_health: impl FnMut(&BridgeHealth),
    ) {
        let (mut stop, mut seconds) = (pin!(stop), interval(Duration::from_secs(1)));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut polls = interval(POLL_INTERVAL);
        polls.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let due = self.pipeline.deadline_ns().and_then(|ns| {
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
                _ = polls.tick() => self.poll_links(),
                () = sleep_until(due.unwrap_or(self.start).into()), if due.is_some() => {
                    self.pipeline.advance(self.arrival(Instant::now()).steady_ns);
                }
            }
            self.spool_rounds();
        }
        while let Ok((port, event)) = self.events.try_recv() {
            self.handle(port, event);
        }
        self.pipeline.flush();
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
            Event::Opened => self.ports[index].opened(index, self.settings, self.start.elapsed()),
            Event::Bytes(bytes, at) => self.take_bytes(index, &bytes, at),
            Event::Closed(problem) => {
                if self.ports[index].is_open() {
                    self.record(Kind::PortLost, index, self.arrival(Instant::now()), &[]);
                }
                self.ports[index].closed(problem, self.pipeline.close(index));
            }
        }
    }

    fn take_bytes(&mut self, index: usize, bytes: &[u8], at: Instant) {
        let arrival = self.arrival(at);
        self.record(Kind::Bytes, index, arrival, bytes);
        let found = self.pipeline.push(index, bytes, Some(arrival));
        self.ports[index].heard(bytes, found, at - self.start);
        if found.frames > 0 {
            self.ports[index].health.last_frame = arrival.time();
        }
    }

    fn poll_links(&mut self) {
        for (index, link) in self.ports.iter_mut().enumerate() {
            link.poll(self.pipeline.reader(index), self.start.elapsed());
        }
    }

    fn record(&mut self, kind: Kind, port: usize, arrival: Arrival, bytes: &[u8]) {
        let Some(file) = &mut self.recording else {
            return;
        };
        let entry = Entry {
            kind,
            port: port as u8,
            arrival,
            bytes,
        };
        let error = file.write_all(&entry.encode()).err();
        let problem = error.map(|error| format!("cannot add to the recording: {error}"));
        note_problem(&mut self.recording_problem, problem);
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

    fn health(&mut self) -> BridgeHealth {
        self.heard.retain(|_, last| last.elapsed() < LATELY);
        self.counts.push_back((Instant::now(), self.rounds));
        self.counts
            .drain(..self.counts.len().saturating_sub(RATE_SECONDS + 1));
        let mut health = BridgeHealth::default();
        health.version = env!("CARGO_PKG_VERSION").into();
        health.uptime_s = self.start.elapsed().as_secs_f64();
        health.report_interval_s = REPORT_INTERVAL.as_secs_f64();
        health.ports = (self.ports.iter_mut().enumerate())
            .map(|(index, link)| link.report(self.pipeline.reader(index), self.start.elapsed()))
            .collect();
        health.rounds_per_s = (self.rounds - self.counts[0].1) as f64
            / self.counts[0].0.elapsed().as_secs_f64().max(1.0);
        (health.nodes, health.rounds) = (self.heard.keys().cloned().collect(), self.rounds);
        health.bad_frames = health.ports.iter().map(|port| port.bad_frames).sum();
        let spool = self.shared.spool();
        (health.backlog_rounds, health.backlog_bytes) = spool.backlog();
        health.refused_rounds = spool.refused_rounds;
        health.dropped_rounds = spool.dropped_rounds;
        health.problem = spool
            .problem
            .clone()
            .or(self.shared.upload_problem.borrow().clone())
            .or(self.recording_problem.clone())
            .or(self.pipeline.stock.clash());
        health
    }
}
