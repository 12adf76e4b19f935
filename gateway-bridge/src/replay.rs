//! Plays a capture on pseudo-terminals, at the pace of the boards.

use std::{
    collections::HashMap,
    io::{self, Read},
    time::{Duration, Instant},
};

use chronoloc_api::NodeId;

use crate::{
    Decoding, VirtualBoard,
    capture::{Capture, for_each_read},
    formats::{
        Frame, PortReader,
        stock::{LogClock, Report},
    },
    recording::{Entry, Kind},
    time::{SECOND, span_40, ticks_to_ns},
};

const FOREVER: Duration = Duration::MAX;
/// A plain capture is paced in pieces of about one frame.
const PIECE_BYTES: usize = 64;
const MAX_NODES: usize = 4096;
/// A longer gap in a log is a break between two runs.
const LONGEST_PAUSE_NS: i64 = 60 * SECOND;

/// How many ports the capture has.
pub(crate) fn count_ports(input: impl Read) -> io::Result<usize> {
    let mut last = 0;
    if let Capture::Recording(mut records) = Capture::open(input)? {
        while let Some(payload) = records.next()? {
            last = last.max(Entry::parse(payload).map_or(0, |entry| entry.port));
        }
    }
    Ok(usize::from(last) + 1)
}

/// Starts when a bridge reads the first bytes, and returns when it has read the last.
pub(crate) fn play(input: impl Read, boards: &[VirtualBoard], speed: f64) -> io::Result<()> {
    let mut start = None;
    let mut send = |port: usize, bytes: &[u8], at_ns: i64| {
        let Some(board) = boards.get(port) else {
            return Ok(());
        };
        let due = Duration::try_from_secs_f64(at_ns as f64 / 1e9 / speed).unwrap_or_default();
        std::thread::sleep(start.map_or(Duration::ZERO, |start: Instant| {
            due.saturating_sub(start.elapsed())
        }));
        board.write(bytes, FOREVER)?;
        if start.is_none() {
            board.wait_until_read(FOREVER)?;
            start = Some(Instant::now());
        }
        board.take_received().map(drop)
    };
    match Capture::open(input)? {
        Capture::Plain(input) => {
            let (mut reader, mut clock) = (PortReader::new(None), BoardTime::default());
            for_each_read(input, |bytes| {
                bytes.chunks(PIECE_BYTES).try_for_each(|piece| {
                    reader
                        .push(piece)
                        .iter()
                        .for_each(|frame| clock.follow(frame));
                    send(0, piece, clock.now_ns)
                })
            })?;
        }
        Capture::Recording(mut records) => {
            let (mut at_ns, mut last_ns) = (0i64, None);
            while let Some(payload) = records.next()? {
                match Entry::parse(payload) {
                    Some(entry) if entry.kind == Kind::Bytes => {
                        let now_ns = entry.arrival.steady_ns;
                        at_ns = at_ns.saturating_add(
                            (now_ns - last_ns.replace(now_ns).unwrap_or(now_ns)).max(0),
                        );
                        send(entry.port.into(), entry.bytes, at_ns)?;
                    }
                    Some(entry) if entry.kind == Kind::Started => last_ns = None,
                    _ => {}
                }
            }
        }
    }
    boards
        .iter()
        .try_for_each(|board| board.wait_until_read(FOREVER))
}

/// The time since a capture's start, by whichever counter its frames show.
#[derive(Default)]
struct BoardTime {
    now_ns: i64,
    /// Each counter's last reading, and its time. The sniffer has no id.
    readings: HashMap<Option<NodeId>, (u64, i64)>,
    /// The clock of a log of ranges, and its last reading.
    log: Option<(LogClock, i64)>,
}

impl BoardTime {
    fn follow_log(&mut self, report: &Report) {
        let (mut clock, last_ns) = match self.log.take() {
            Some((clock, last_ns)) => (clock, Some(last_ns)),
            None => (LogClock::new(&Decoding::default()), None),
        };
        let at_ns = clock.place(report);
        let step_ns = last_ns.map_or(0, |last_ns| at_ns.saturating_sub(last_ns));
        self.now_ns = self
            .now_ns
            .saturating_add(step_ns.clamp(0, LONGEST_PAUSE_NS));
        self.log = Some((clock, at_ns));
    }

    fn follow(&mut self, frame: &Frame) {
        let reading = match frame {
            Frame::Bitcraze(sniffed) => Some((None, sniffed.rx)),
            Frame::Swarm(packet) => Some((Some(&packet.tx.addr), packet.tx.ts)),
            Frame::Event(event) => Some((Some(&event.node), event.ticks)),
            Frame::Round(round) => round
                .messages
                .iter()
                .find_map(|message| Some((Some(&message.sender), message.tx?))),
            Frame::Report(report) => return self.follow_log(report),
        };
        let Some((node, ticks)) = reading else { return };
        if self.readings.len() > MAX_NODES {
            self.readings.clear();
        }
        let (last, last_ns) = self
            .readings
            .entry(node.cloned())
            .or_insert((ticks, self.now_ns));
        let step_ns = ticks_to_ns(span_40(*last, ticks));
        // A long step back is a restart.
        *last_ns = match step_ns < -SECOND {
            true => self.now_ns,
            false => *last_ns + step_ns,
        };
        *last = ticks;
        self.now_ns = self.now_ns.max(*last_ns);
    }
}
