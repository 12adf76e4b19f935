//! Boards with crystals of their own, on a channel where frames that overlap are lost.

use std::collections::{BTreeMap, BTreeSet};

use chronoloc_firmware_core::{BAUD, Id, Node, Output, Step, TICKS_PER_MS};
use fastrand::Rng;

const TICKS_PER_S: f64 = 1e3 * TICKS_PER_MS as f64;
const FRAME_S: f64 = 0.000_31;
const TX_DELAY_TICKS: u16 = 16_436;

/// The board that stamped, the sender, and the stamp.
type Stamp = (usize, usize, u64);

pub struct Board {
    pub node: Option<Box<Node>>,
    pub output: Box<Output>,
    rate: f64,
    offset_ticks: f64,
    wake_s: f64,
    printed: Vec<u8>,
    port_s: f64,
}

struct Flight {
    sender: usize,
    at_s: f64,
    bytes: Vec<u8>,
    has_landed: bool,
}

pub struct Air {
    pub boards: Vec<Board>,
    pub now_s: f64,
    pub loss: f64,
    /// Whether the first board is heard by the second.
    pub reaches: Box<dyn Fn(usize, usize) -> bool>,
    /// Whether the board with the lower number wins a collision, as a much nearer one does.
    pub has_capture: bool,
    pub collisions: u32,
    /// Frames received, by sender and receiver.
    pub received: BTreeMap<(usize, usize), u32>,
    /// Each true stamp, and the time of its frame as bits.
    truth: BTreeMap<Stamp, u64>,
    flights: Vec<Flight>,
    rng: Rng,
}

impl Board {
    fn ticks(&self, at_s: f64) -> u64 {
        (self.offset_ticks + self.rate * at_s) as u64 % (1 << 40)
    }

    /// Lets the port send what it can until `now_s`.
    fn drain(&mut self, now_s: f64) {
        let mut buffer = vec![0; ((now_s - self.port_s) * BAUD as f64 / 10.0) as usize];
        self.port_s += buffer.len() as f64 * 10.0 / BAUD as f64;
        let count = self.output.take(&mut buffer);
        self.printed.extend(&buffer[..count]);
    }
}

impl Air {
    /// Boards that are off, whose crystals are within 20 ppm and whose counters are anywhere.
    pub fn new(seed: u64, count: usize) -> Self {
        let mut rng = Rng::with_seed(seed);
        let board = |_| Board {
            node: None,
            output: Box::default(),
            rate: TICKS_PER_S * (1.0 + 40e-6 * (rng.f64() - 0.5)),
            offset_ticks: rng.u64(..1 << 40) as f64,
            wake_s: f64::INFINITY,
            printed: Vec::new(),
            port_s: 0.0,
        };
        Self {
            boards: (0..count).map(board).collect(),
            now_s: 0.0,
            loss: 0.0,
            reaches: Box::new(|_, _| true),
            has_capture: false,
            collisions: 0,
            received: BTreeMap::new(),
            truth: BTreeMap::new(),
            flights: Vec::new(),
            rng,
        }
    }

    /// Boards that are all switched on at one instant.
    pub fn started(seed: u64, count: usize) -> Self {
        let mut air = Self::new(seed, count);
        (0..count).for_each(|board| air.switch_on(board));
        air
    }

    pub fn switch_on(&mut self, index: usize) {
        let board = &mut self.boards[index];
        let node = Node::new(
            Id::new(index as u32),
            TX_DELAY_TICKS,
            board.ticks(self.now_s),
        );
        (board.node, board.wake_s) = (Some(Box::new(node)), self.now_s);
    }

    pub fn switch_off(&mut self, index: usize) {
        (self.boards[index].node, self.boards[index].wake_s) = (None, f64::INFINITY);
    }

    /// Runs on, and counts afresh.
    pub fn run(&mut self, seconds: f64) {
        self.collisions = 0;
        self.received.clear();
        self.boards
            .iter_mut()
            .for_each(|board| board.printed.clear());
        let end_s = self.now_s + seconds;
        loop {
            let wakes = self
                .boards
                .iter()
                .enumerate()
                .map(|(index, board)| (board.wake_s, Ok(index)));
            let flights = self
                .flights
                .iter()
                .enumerate()
                .filter(|(_, flight)| !flight.has_landed);
            let landings = flights.map(|(index, flight)| (flight.at_s + FRAME_S, Err(index)));
            let next = wakes.chain(landings).min_by(|a, b| a.0.total_cmp(&b.0));
            let Some((at_s, event)) = next.filter(|next| next.0 < end_s) else {
                return self.now_s = end_s;
            };
            self.now_s = at_s;
            match event {
                Ok(board) => self.poll(board),
                Err(flight) => self.land(flight),
            }
        }
    }

    fn poll(&mut self, index: usize) {
        let board = &mut self.boards[index];
        board.drain(self.now_s);
        let now = board.ticks(self.now_s);
        let node = board.node.as_mut().unwrap();
        match node.poll(now, &mut board.output) {
            Step::Listen(ticks) => board.wake_s = self.now_s + ticks as f64 / board.rate + 1e-6,
            Step::Send(at, bytes) => {
                let lead_s = (at.wrapping_sub(now) % (1 << 40)) as f64 / board.rate;
                assert!(at % 512 == 0 && (0.0005..0.002).contains(&lead_s));
                node.sent();
                let (at_s, bytes) = (self.now_s + lead_s, bytes.to_vec());
                board.wake_s = at_s + FRAME_S;
                let tx = (at + u64::from(TX_DELAY_TICKS)) % (1 << 40);
                self.truth.insert((index, index, tx), at_s.to_bits());
                self.flights.retain(|flight| flight.at_s > at_s - 0.01);
                self.flights.push(Flight {
                    sender: index,
                    at_s,
                    bytes,
                    has_landed: false,
                });
            }
        }
    }

    fn land(&mut self, index: usize) {
        self.flights[index].has_landed = true;
        let Flight {
            sender,
            at_s,
            ref bytes,
            ..
        } = self.flights[index];
        let overlaps =
            |other: &&Flight| other.sender != sender && (other.at_s - at_s).abs() < FRAME_S;
        let rivals: Vec<usize> = self
            .flights
            .iter()
            .filter(overlaps)
            .map(|other| other.sender)
            .collect();
        for (receiver, board) in self.boards.iter_mut().enumerate() {
            if receiver == sender || board.node.is_none() || !(self.reaches)(sender, receiver) {
                continue;
            }
            let drowns = |&rival: &usize| {
                rival == receiver
                    || (self.reaches)(rival, receiver) && (rival < sender || !self.has_capture)
            };
            if rivals.iter().any(drowns) {
                self.collisions += 1;
            } else if self.rng.f64() >= self.loss {
                let rx = board.ticks(at_s + 300e-9);
                assert!(board.node.as_mut().unwrap().receive(bytes, rx));
                board.wake_s = board.wake_s.min(self.now_s);
                self.truth.insert((receiver, sender, rx), at_s.to_bits());
                *self.received.entry((sender, receiver)).or_default() += 1;
            }
        }
    }

    /// How often `board` has printed each board's stamp of each sender. It checks every line: its
    /// sum, that its stamp is true, and that the lines under one number are of one frame.
    pub fn printed(&self, board: usize) -> BTreeMap<(usize, usize), u32> {
        let text = str::from_utf8(&self.boards[board].printed).unwrap();
        let (mut counts, mut seen) = (BTreeMap::new(), BTreeSet::new());
        let mut last = None;
        // The first and the last may be cut.
        for line in text
            .split_inclusive('\n')
            .skip(1)
            .filter_map(|line| line.strip_suffix('\n'))
        {
            let (body, sum) = line.split_once('*').unwrap();
            assert_eq!(
                sum,
                format!("{:02X}", body.bytes().fold(0, |sum, byte| sum ^ byte))
            );
            let (["TX", by @ sender, sequence, ticks] | ["RX", by, sender, sequence, ticks]) =
                body.split(',').collect::<Vec<_>>()[..]
            else {
                panic!("{line}");
            };
            let [by, sender] = [by, sender].map(|id| usize::from_str_radix(id, 16).unwrap());
            let stamp = (by, sender, ticks.parse().unwrap());
            assert!(seen.insert(stamp), "{line} is printed twice");
            let frame = self.truth[&stamp];
            let before = last.replace(((sender, sequence), frame));
            assert!(
                before.is_none_or(|(name, known)| (name == (sender, sequence)) == (known == frame))
            );
            *counts.entry((by, sender)).or_default() += 1;
        }
        counts
    }
}
