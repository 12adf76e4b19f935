//! Chronoloc's firmware for the DWM1001-DEV. It has run only in an emulator, never on a board.
#![no_std]
#![no_main]

mod board;
mod radio;
mod registers;
mod serial;
mod spi;

use core::{convert::Infallible, panic::PanicInfo};

use board::{Board, Led};
use chronoloc_firmware_core::{Id, MAX_FRAME_BYTES, Node, Output, Step, TICKS_PER_MS};
use radio::{Fault, Radio, Received, Sent, Stored};
use serial::Serial;
use spi::Spi;

/// The report is repeated, since the port is usually opened long after the start.
const REPORT_INTERVAL_US: u32 = 10_000_000;
const RETRY_US: u32 = 1_000_000;
/// After so many failed sends in a row the radio is reset, as it may have lost its settings.
const MOST_FAILED_SENDS: u32 = 5;

/// What has happened since the start.
#[derive(Default)]
struct Counts {
    sent: u64,
    late: u64,
    stuck: u64,
    received: u64,
    foreign: u64,
    bad_crc: u64,
    bad_header: u64,
    radio_resets: u64,
}

struct Firmware<'a> {
    board: &'a Board,
    serial: Serial<'a>,
    output: Output,
    counts: Counts,
    id: Id,
}

#[cortex_m_rt::entry]
fn main() -> ! {
    let board = Board::start();
    let mut firmware = Firmware {
        board: &board,
        serial: Serial::start(&board),
        output: Output::default(),
        counts: Counts::default(),
        id: Id::new(board.serial_number()),
    };
    loop {
        firmware.introduce();
        let Err(fault) = firmware.run();
        firmware.output.comment(format_args!("error: {fault}"));
        firmware.counts.radio_resets += 1;
        board.light(Led::Green, false);
        board.light(Led::Red, true);
        let since_us = board.now_us();
        while let Some(left_us) = RETRY_US.checked_sub(board.since_us(since_us)) {
            firmware.serial.pump(&mut firmware.output);
            board.sleep(left_us.min(serial::CHUNK_US));
        }
    }
}

impl Firmware<'_> {
    /// Starts the radio, and works until it fails.
    fn run(&mut self) -> Result<Infallible, Fault> {
        let mut radio = Radio::start(self.board, Spi::start(self.board))?;
        self.describe(&radio.stored);
        self.board.light(Led::Red, false);
        let mut node = Node::new(self.id, radio.stored.antenna_delay(), radio.now()?);
        let (mut reported_us, mut failed_sends) = (self.board.now_us(), 0);
        loop {
            self.receive(&mut radio, &mut node)?;
            match node.poll(radio.now()?, &mut self.output) {
                Step::Send(at, frame) => {
                    let is_sent = self.send(&mut radio, &mut node, at, &frame)?;
                    failed_sends = if is_sent { 0 } else { failed_sends + 1 };
                }
                Step::Listen(ticks) => {
                    let since_us = self.board.now_us();
                    if self.board.since_us(reported_us) >= REPORT_INTERVAL_US {
                        reported_us = since_us;
                        self.report(&radio.stored, &node);
                    }
                    self.serial.pump(&mut self.output);
                    let is_joined = node.slot().is_some() && node.neighbour_count() > 0;
                    self.board.light(Led::Green, is_joined);
                    let wait_us = (ticks * 1_000 / TICKS_PER_MS) as u32;
                    let left_us = wait_us.saturating_sub(self.board.since_us(since_us));
                    self.board.sleep_until_radio(left_us);
                }
            }
            if failed_sends == MOST_FAILED_SENDS {
                return Err(Fault::CannotSend);
            }
        }
    }

    fn receive(&mut self, radio: &mut Radio<'_>, node: &mut Node) -> Result<(), Fault> {
        let mut buffer = [0; MAX_FRAME_BYTES];
        let count = match radio.receive(&mut buffer)? {
            None => return Ok(()),
            Some(Received::Frame(bytes, rx)) if node.receive(bytes, rx) => {
                &mut self.counts.received
            }
            Some(Received::Frame(..)) => &mut self.counts.foreign,
            Some(Received::BadCrc) => &mut self.counts.bad_crc,
            Some(Received::BadHeader) => &mut self.counts.bad_header,
        };
        *count += 1;
        Ok(())
    }

    fn send(
        &mut self,
        radio: &mut Radio<'_>,
        node: &mut Node,
        at: u64,
        frame: &[u8],
    ) -> Result<bool, Fault> {
        let outcome = radio.send(at, frame)?;
        match outcome {
            Sent::OnTime => {
                node.sent();
                self.counts.sent += 1;
            }
            Sent::Late => self.counts.late += 1,
            Sent::Stuck => self.counts.stuck += 1,
        }
        Ok(outcome == Sent::OnTime)
    }

    fn introduce(&mut self) {
        self.output.comment(format_args!(
            "chronoloc-dwm1001 {} id={} reset_reason={:08X} crystal={}",
            env!("CARGO_PKG_VERSION"),
            self.id,
            self.board.reset_reason,
            if self.board.has_crystal {
                "ok"
            } else {
                "failed"
            }
        ));
    }

    fn describe(&mut self, stored: &Stored) {
        let Stored {
            device_id,
            ldo_tune,
            tx_power,
            antenna_delays,
            trim,
        } = stored;
        self.output.comment(format_args!(
            "radio={device_id:08X} otp: ldo={ldo_tune:08X} power={tx_power:08X} delay={antenna_delays:08X} \
             trim={trim:08X} used: power={:08X} delay={}",
            stored.power(),
            stored.antenna_delay()
        ));
    }

    fn report(&mut self, stored: &Stored, node: &Node) {
        self.introduce();
        self.describe(stored);
        let Counts {
            sent,
            late,
            stuck,
            received,
            foreign,
            bad_crc,
            bad_header,
            radio_resets,
        } = self.counts;
        self.output.comment(format_args!(
            "slot={} neighbours={} sent={sent} late={late} stuck={stuck} received={received} \
             foreign={foreign} bad_crc={bad_crc} bad_header={bad_header} radio_resets={radio_resets} \
             dropped_lines={}",
            node.slot().map_or(-1, i16::from),
            node.neighbour_count(),
            self.output.dropped_lines()
        ));
        if node.neighbour_count() == 0 {
            self.output
                .comment(format_args!("alone: no other board is heard"));
        }
    }
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    serial::last_words(format_args!(
        "\n# error: {} at {:?}\n",
        info.message(),
        info.location().map(|at| (at.file(), at.line()))
    ));
    cortex_m::peripheral::SCB::sys_reset()
}
