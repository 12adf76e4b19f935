//! Reads and writes the radio's registers.
#![expect(unsafe_code, reason = "the bus reads and writes memory by its address")]

use core::sync::atomic::{Ordering, compiler_fence};

use crate::{board::Board, radio::Fault, registers::Register};

const SCK: u8 = 16;
const MOSI: u8 = 20;
const MISO: u8 = 18;
const SELECT: u8 = 17;
const HEADER_BYTES: usize = 3;
const MAX_BYTES: usize = HEADER_BYTES + 127;
/// The longest transfer takes 520 µs at the slow speed.
const LIMIT_US: u32 = 2_000;

pub struct Spi<'a> {
    board: &'a Board,
}

impl<'a> Spi<'a> {
    /// At 2 MHz, since the radio takes at most 3 until its PLL has locked.
    pub fn start(board: &'a Board) -> Self {
        let bus = &board.chip.SPIM2;
        bus.enable.write(|w| w.enable().disabled());
        board.make_output(SELECT, true);
        board.make_output(SCK, false);
        board.make_output(MOSI, false);
        board.make_input(MISO);
        // SAFETY: they are pins of this chip.
        unsafe {
            bus.psel.sck.write(|w| w.bits(SCK.into()));
            bus.psel.mosi.write(|w| w.bits(MOSI.into()));
            bus.psel.miso.write(|w| w.bits(MISO.into()));
        }
        bus.frequency.write(|w| w.frequency().m2());
        bus.enable.write(|w| w.enable().enabled());
        Self { board }
    }

    pub fn speed_up(&mut self) {
        self.board
            .chip
            .SPIM2
            .frequency
            .write(|w| w.frequency().m8());
    }

    pub fn read(&mut self, register: Register) -> Result<u64, Fault> {
        let mut bytes = [0; 8];
        self.read_bytes(register, &mut bytes[..register.bytes])?;
        Ok(u64::from_le_bytes(bytes))
    }

    pub fn write(&mut self, register: Register, value: u64) -> Result<(), Fault> {
        self.write_bytes(register, &value.to_le_bytes()[..register.bytes])
    }

    pub fn read_bytes(&mut self, register: Register, bytes: &mut [u8]) -> Result<(), Fault> {
        let mut answer = [0; MAX_BYTES];
        let answer = &mut answer[..HEADER_BYTES + bytes.len()];
        self.transfer(&header(register, false), answer)?;
        bytes.copy_from_slice(&answer[HEADER_BYTES..]);
        Ok(())
    }

    pub fn write_bytes(&mut self, register: Register, bytes: &[u8]) -> Result<(), Fault> {
        let mut request = [0; MAX_BYTES];
        let request = &mut request[..HEADER_BYTES + bytes.len()];
        request[..HEADER_BYTES].copy_from_slice(&header(register, true));
        request[HEADER_BYTES..].copy_from_slice(bytes);
        self.transfer(request, &mut [])
    }

    /// Header and data go in one transfer, since one of a single byte clocks out two (anomaly 58).
    fn transfer(&mut self, request: &[u8], answer: &mut [u8]) -> Result<(), Fault> {
        // The bus cannot read flash, where the compiler is free to put a constant request.
        let mut copy = [0; MAX_BYTES];
        copy[..request.len()].copy_from_slice(request);
        let (bus, copy) = (&self.board.chip.SPIM2, core::hint::black_box(&mut copy));
        bus.events_end.reset();
        self.board.set(SELECT, false);
        compiler_fence(Ordering::SeqCst);
        // SAFETY: both buffers are in RAM, and the bus has ended or is disabled before they go.
        unsafe {
            bus.txd.ptr.write(|w| w.bits(copy.as_ptr() as u32));
            bus.txd.maxcnt.write(|w| w.bits(request.len() as u32));
            bus.rxd.ptr.write(|w| w.bits(answer.as_mut_ptr() as u32));
            bus.rxd.maxcnt.write(|w| w.bits(answer.len() as u32));
            bus.tasks_start.write(|w| w.bits(1));
        }
        let has_ended = self
            .board
            .wait(LIMIT_US, || bus.events_end.read().bits() != 0);
        if !has_ended {
            // SAFETY: a task takes 1.
            bus.tasks_stop.write(|w| unsafe { w.bits(1) });
            self.board
                .wait(LIMIT_US, || bus.events_stopped.read().bits() != 0);
            bus.enable.write(|w| w.enable().disabled());
        }
        compiler_fence(Ordering::SeqCst);
        self.board.set(SELECT, true);
        has_ended.then_some(()).ok_or(Fault::Bus)
    }
}

/// The long form, which reaches every offset: the direction and the register file, then 7 and 8
/// bits of the offset (user manual, 2.2.1.2).
fn header(register: Register, is_write: bool) -> [u8; HEADER_BYTES] {
    [
        u8::from(is_write) << 7 | 0x40 | register.file,
        0x80 | (register.offset & 0x7F) as u8,
        (register.offset >> 7) as u8,
    ]
}
