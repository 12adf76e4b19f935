//! From the bytes of any number of ports to rounds. It has no I/O and no clock of its own, so
//! live ports and recordings take the same path.

use std::collections::BTreeMap;

use chronoloc_api::{NodeId, Round};

use crate::{
    assemble::Assembler,
    formats::{Decoding, Format, Frame, PortReader, bitcraze, lines, stock, swarm},
    time::Arrival,
};

/// What a piece of input held.
#[derive(Clone, Copy, Default)]
pub(crate) struct Yield {
    pub frames: u64,
    /// A Bitcraze sniffer is printing text, and would do better in binary mode.
    pub sniffer_text: bool,
}

pub(crate) struct Pipeline {
    format: Option<Format>,
    readers: BTreeMap<usize, PortReader>,
    bitcraze: bitcraze::Joiner,
    swarm: swarm::Joiner,
    lines: lines::Joiner,
    pub stock: stock::Joiner,
    rounds: Assembler,
}

impl Pipeline {
    pub fn new(decoding: &Decoding) -> Self {
        let sniffer = decoding.sniffer_id.clone();
        let sniffer = sniffer.unwrap_or_else(|| NodeId::new("sniffer").expect("a valid id"));
        Self {
            format: decoding.format,
            readers: BTreeMap::new(),
            bitcraze: bitcraze::Joiner::new(sniffer),
            swarm: swarm::Joiner::default(),
            lines: lines::Joiner::default(),
            stock: stock::Joiner::new(decoding),
            rounds: Assembler::new(decoding.wait_ns()),
        }
    }

    pub fn reader(&mut self, port: usize) -> &mut PortReader {
        let format = self.format;
        let reader = self.readers.entry(port);
        reader.or_insert_with(|| PortReader::new(format))
    }

    /// Forgets a lost port's unfinished frame, and its format, since another board may follow.
    pub fn close(&mut self, port: usize) -> Option<PortReader> {
        self.readers.remove(&port)
    }

    pub fn close_all(&mut self) -> impl Iterator<Item = PortReader> + use<> {
        std::mem::take(&mut self.readers).into_values()
    }

    pub fn push(&mut self, port: usize, bytes: &[u8], arrival: Option<Arrival>) -> Yield {
        if let Some(arrival) = arrival {
            self.advance(arrival.steady_ns);
        }
        let frames = self.reader(port).push(bytes);
        self.join(port, frames, arrival)
    }

    /// Ends a plain file, whose last line needs no line end.
    pub fn end_file(&mut self, port: usize) -> Yield {
        let frames = self.reader(port).finish();
        self.join(port, frames, None)
    }

    /// When the next round is due, if nothing more comes.
    pub fn deadline_ns(&self) -> Option<i64> {
        self.rounds
            .deadline_ns()
            .into_iter()
            .chain(self.stock.deadline_ns())
            .min()
    }

    /// Releases the rounds that are due.
    pub fn advance(&mut self, now_ns: i64) {
        self.stock.advance(now_ns, &mut self.rounds);
        self.rounds.advance(now_ns);
    }

    /// Releases everything.
    pub fn flush(&mut self) {
        self.stock.advance(i64::MAX, &mut self.rounds);
        self.rounds.flush();
    }

    pub fn take_rounds(&mut self) -> Vec<Round> {
        self.rounds.take_rounds()
    }

    fn join(&mut self, port: usize, frames: Vec<Frame>, arrival: Option<Arrival>) -> Yield {
        let mut held = Yield::default();
        for frame in frames {
            held.frames += 1;
            match frame {
                Frame::Bitcraze(sniffed) => {
                    held.sniffer_text = sniffed.in_text_mode;
                    self.bitcraze
                        .push(port, &sniffed, arrival, &mut self.rounds);
                }
                Frame::Swarm(packet) => self.swarm.push(packet, arrival, &mut self.rounds),
                Frame::Event(event) => self.lines.push(&event, arrival, &mut self.rounds),
                Frame::Report(report) => self.stock.push(port, &report, arrival, &mut self.rounds),
                Frame::Round(mut round) => {
                    round.time = round.time.or(arrival.and_then(Arrival::time));
                    self.rounds.pass(round);
                }
            }
        }
        held
    }
}
