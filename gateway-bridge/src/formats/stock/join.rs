//! Makes rounds of the reports of all ports: it names the boards, dates the reports, and drops the
//! ranges that a second board has reported already.

use std::collections::{BTreeMap, HashMap, VecDeque};

use chronoloc_api::{Coordinates, NodeId, Range, Round};

use super::{Counter, LogClock, Report, id};
use crate::{
    Decoding,
    assemble::Assembler,
    time::{Arrival, MS, Moment, SECOND, Timeline},
};

/// The lines of one cycle come about 15 ms apart, and the cycles 100 ms.
const CYCLE_GAP_NS: i64 = 50 * MS;
/// The shortest sequence numbers have 8 bits, and come round in 2.56 s at 100 Hz.
const REPEAT_AGE_NS: i64 = 2 * SECOND;
/// How many exchanges one port may lag behind another.
const REMEMBERED_EXCHANGES: usize = 32;
const MAX_LINKS: usize = 16_384;
const MAX_ROUND_RANGES: usize = 256;

struct Port {
    clock: LogClock,
    timeline: Timeline,
    /// A round whose other lines may still come, and the time of its last.
    unfinished: Option<(Round, i64)>,
}

struct Exchange {
    sequence: u32,
    at_ns: i64,
    m: f64,
    reporter: (usize, String),
}

pub(crate) struct Joiner {
    decoding: Decoding,
    ports: BTreeMap<usize, Port>,
    exchanges: HashMap<[NodeId; 2], VecDeque<Exchange>>,
    /// A board whose name is also that of a board that it ranges to.
    clash: Option<NodeId>,
}

impl Joiner {
    pub fn new(decoding: &Decoding) -> Self {
        Self {
            decoding: decoding.clone(),
            ports: BTreeMap::new(),
            exchanges: HashMap::new(),
            clash: None,
        }
    }

    pub fn push(
        &mut self,
        port: usize,
        report: &Report,
        arrival: Option<Arrival>,
        rounds: &mut Assembler,
    ) {
        let moment = self.port(port).place(report, arrival);
        let mut round = Round::of_ranges(moment.time(), self.new_ranges(port, report, moment));
        let stored = report.positions.iter();
        round
            .positions
            .extend(stored.map(|(id, m)| (id.clone(), Coordinates(m.to_vec()))));

        let gap_ns = self.gap_ns();
        let unfinished = &mut self.port(port).unfinished;
        if let Some((mut earlier, last_ns)) = unfinished.take() {
            let is_new = |range: &Range| earlier.ranges.iter().all(|known| known.b != range.b);
            if report.is_partial
                && moment.at_ns.abs_diff(last_ns) < gap_ns.unsigned_abs()
                && earlier.ranges.len() < MAX_ROUND_RANGES
                && round.ranges.iter().all(is_new)
            {
                earlier.ranges.append(&mut round.ranges);
                round = earlier;
            } else {
                rounds.pass_in_order(earlier);
            }
        }
        match (round.ranges.is_empty(), report.is_partial) {
            (true, _) => {}
            (false, true) => *unfinished = Some((round, moment.at_ns)),
            (false, false) => rounds.pass_in_order(round),
        }
    }

    /// When an unfinished round is due, if nothing more comes.
    pub fn deadline_ns(&self) -> Option<i64> {
        let unfinished = self
            .ports
            .values()
            .filter_map(|port| port.unfinished.as_ref());
        let last_ns = unfinished.map(|&(_, last_ns)| last_ns).min()?;
        Some(last_ns.saturating_add(self.gap_ns()))
    }

    /// Releases the rounds that are due.
    pub fn advance(&mut self, now_ns: i64, rounds: &mut Assembler) {
        let gap_ns = self.gap_ns();
        for port in self.ports.values_mut() {
            let is_due = |(_, last_ns): &mut (Round, i64)| last_ns.saturating_add(gap_ns) <= now_ns;
            if let Some((round, _)) = port.unfinished.take_if(is_due) {
                rounds.pass_in_order(round);
            }
        }
    }

    /// What the user should know of a name that was given.
    pub fn clash(&self) -> Option<String> {
        let name = self.clash.as_ref()?;
        Some(format!(
            "ranges from {name} to a board of the same name were left out. Give --board-id another"
        ))
    }

    /// What the user should know of a saved log's times.
    pub fn note_on_times(&self) -> Option<String> {
        self.ports.get(&0)?.clock.note()
    }

    fn gap_ns(&self) -> i64 {
        self.decoding.wait_ns().unwrap_or(CYCLE_GAP_NS)
    }

    fn port(&mut self, port: usize) -> &mut Port {
        self.ports.entry(port).or_insert_with(|| Port {
            clock: LogClock::new(&self.decoding),
            timeline: Timeline::default(),
            unfinished: None,
        })
    }

    /// The user's name comes first: one announced at the start is missed by a bridge that restarts.
    fn board_id(&self, port: usize, report: &Report) -> NodeId {
        let known = self.decoding.board_ids.get(port);
        let known = known.or(report.announced_id.as_ref()).cloned();
        known.unwrap_or_else(|| match port {
            0 => id("tag"),
            _ => id(format_args!("tag-{}", port + 1)),
        })
    }

    fn new_ranges(&mut self, port: usize, report: &Report, moment: Moment) -> Vec<Range> {
        let (board, mut ranges) = (self.board_id(port, report), Vec::new());
        for measured in &report.ranges {
            let from = measured.from.as_ref().unwrap_or(&board);
            let range = Range::new(from.clone(), measured.to.clone(), measured.m);
            let exchange = report.sequence.map(|sequence| Exchange {
                sequence,
                at_ns: moment.at_ns,
                m: range.m,
                reporter: (port, report.source.clone()),
            });
            if range.a == range.b {
                self.clash = Some(range.a);
            } else if exchange.is_none_or(|exchange| self.is_new(&range, exchange)) {
                ranges.push(range);
            }
        }
        ranges
    }

    fn is_new(&mut self, range: &Range, exchange: Exchange) -> bool {
        if self.exchanges.len() >= MAX_LINKS {
            self.exchanges.clear();
        }
        let mut link = [range.a.clone(), range.b.clone()];
        link.sort();
        let recent = self.exchanges.entry(link).or_default();
        // One board that gives a number twice with another range has restarted.
        let is_repeat = recent.iter().any(|known| {
            known.sequence == exchange.sequence
                && known.at_ns.abs_diff(exchange.at_ns) < REPEAT_AGE_NS.unsigned_abs()
                && (known.reporter != exchange.reporter || known.m == exchange.m)
        });
        if !is_repeat {
            recent.truncate(REMEMBERED_EXCHANGES - 1);
            recent.push_front(exchange);
        }
        !is_repeat
    }
}

impl Port {
    fn place(&mut self, report: &Report, arrival: Option<Arrival>) -> Moment {
        match (arrival, report.counter) {
            (None, _) => Moment::at_unix(self.clock.place(report)),
            (Some(_), Counter::Milliseconds(_)) => {
                self.timeline.place(self.clock.count(report), arrival)
            }
            (Some(host), _) => Moment::new(host.steady_ns, arrival),
        }
    }
}
