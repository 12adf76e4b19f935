//! The serial port, which sends from memory by itself while the radio is served.
#![expect(unsafe_code, reason = "the port reads memory by its address")]

use core::{
    fmt::{self, Write},
    sync::atomic::{Ordering, compiler_fence},
};

use chronoloc_firmware_core::Output;
use nrf52832_pac::{UARTE0, uarte0::RegisterBlock};

use crate::board::Board;

const TX_PIN: u8 = 5;
/// The port counts a transfer in 8 bits.
const CHUNK_BYTES: usize = 255;
/// Twice what a whole chunk takes. A transfer that lasts longer is given up.
pub const CHUNK_US: u32 = 45_000;

pub struct Serial<'a> {
    board: &'a Board,
    chunk: &'static mut [u8; CHUNK_BYTES],
    sending_since_us: Option<u32>,
}

impl<'a> Serial<'a> {
    pub fn start(board: &'a Board) -> Self {
        let port = &board.chip.UARTE0;
        board.make_output(TX_PIN, true);
        // SAFETY: it is a pin of this chip.
        port.psel.txd.write(|w| unsafe { w.bits(TX_PIN.into()) });
        port.baudrate.write(|w| w.baudrate().baud115200());
        port.intenset.write(|w| w.endtx().set());
        port.enable.write(|w| w.enable().enabled());
        let chunk = cortex_m::singleton!(: [u8; CHUNK_BYTES] = [0; CHUNK_BYTES]);
        Self {
            board,
            chunk: chunk.expect("one start"),
            sending_since_us: None,
        }
    }

    /// Starts the next chunk, if the last has gone. It never waits.
    pub fn pump(&mut self, output: &mut Output) {
        let port = &self.board.chip.UARTE0;
        let has_ended = port.events_endtx.read().bits() != 0;
        if let Some(since_us) = self.sending_since_us.filter(|_| !has_ended) {
            if self.board.since_us(since_us) < CHUNK_US {
                return;
            }
            // SAFETY: a task takes 1.
            port.tasks_stoptx.write(|w| unsafe { w.bits(1) });
            return self.sending_since_us = None;
        }
        port.events_endtx.reset();
        compiler_fence(Ordering::SeqCst);
        let count = output.take(self.chunk);
        self.sending_since_us = (count > 0).then(|| {
            // SAFETY: the chunk is static, and is left alone until the transfer has ended.
            unsafe { begin(port, &self.chunk[..count]) };
            self.board.now_us()
        });
    }
}

/// # Safety
/// `bytes` must lie in RAM, and stay as they are until the port reports their end.
unsafe fn begin(port: &RegisterBlock, bytes: &[u8]) {
    compiler_fence(Ordering::SeqCst);
    // SAFETY: as the caller promises.
    unsafe {
        port.txd.ptr.write(|w| w.bits(bytes.as_ptr() as u32));
        port.txd.maxcnt.write(|w| w.bits(bytes.len() as u32));
        port.tasks_starttx.write(|w| w.bits(1));
    }
}

/// Prints with nothing but the port, and waits for it by counting cycles at 64 MHz.
pub fn last_words(text: fmt::Arguments<'_>) {
    let mut line = heapless::String::<CHUNK_BYTES>::new();
    let _ = line.write_fmt(text);
    cortex_m::asm::delay(64 * CHUNK_US);
    // SAFETY: nothing else runs after a panic, and `line` outlasts the transfer.
    unsafe { begin(&*UARTE0::ptr(), line.as_bytes()) };
    cortex_m::asm::delay(64 * CHUNK_US);
}
