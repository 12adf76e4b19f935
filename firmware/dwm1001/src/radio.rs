//! A small driver of the DW1000. Sections are those of its user manual, version 2.10.

use core::{fmt, ops::Range};

use chronoloc_firmware_core::MAX_FRAME_BYTES;

use crate::{
    board::Board,
    registers::{control::*, status::*, *},
    spi::Spi,
};

const DEVICE_ID: u32 = 0xDECA_0130;
const CRC_BYTES: usize = 2;
/// The manual's power for these settings, for a module that stores none.
const USUAL_POWER: u32 = 0x2545_6585;
const USUAL_DELAY_TICKS: u16 = 16_436;
/// Two metres either way of the usual. A stored value outside it means something else.
const LIKELY_DELAY_TICKS: Range<u16> = 16_000..16_900;
/// From the order to send to the frame's end is at most 1.5 ms.
const SEND_LIMIT_US: u32 = 2_000;
const RX_ERRORS: u64 = RXPHE | RXFCE | RXRFSL | LDEERR | RXSFDTO;

/// Why the radio must be started again.
pub enum Fault {
    Bus,
    WrongDevice(u32),
    NoLock,
    NotKept(Register),
    ClockStopped,
    WrongStamp,
    CannotSend,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bus => f.write_str("an SPI transfer never ended"),
            Self::WrongDevice(id) => write!(f, "the radio's id is {id:08X}, not {DEVICE_ID:08X}"),
            Self::NoLock => f.write_str("the radio's PLL did not lock"),
            Self::NotKept(Register { file, offset, .. }) => {
                write!(f, "the radio did not keep register {file:02X}:{offset:02X}")
            }
            Self::ClockStopped => f.write_str("the radio's clock has stopped"),
            Self::WrongStamp => f.write_str("TX_STAMP differs from the stamp in the frame"),
            Self::CannotSend => f.write_str("the radio does not send"),
        }
    }
}

/// What the radio holds from the factory. A word that was never written is 0.
pub struct Stored {
    pub device_id: u32,
    pub ldo_tune: u32,
    pub tx_power: u32,
    pub antenna_delays: u32,
    pub trim: u32,
}

impl Stored {
    /// The stored power is what keeps the module within its approval.
    pub fn power(&self) -> u32 {
        if matches!(self.tx_power, 0 | u32::MAX) {
            USUAL_POWER
        } else {
            self.tx_power
        }
    }

    /// Each way, at PRF 64 MHz.
    pub fn antenna_delay(&self) -> u16 {
        let ticks = (self.antenna_delays >> 16) as u16;
        if LIKELY_DELAY_TICKS.contains(&ticks) {
            ticks
        } else {
            USUAL_DELAY_TICKS
        }
    }

    fn crystal_trim(&self) -> u64 {
        match self.trim & 0x1F {
            0 => 0x70,
            trim => 0x60 | u64::from(trim),
        }
    }
}

pub enum Received<'a> {
    /// Its bytes, and its RX stamp.
    Frame(&'a [u8], u64),
    BadCrc,
    /// Also a frame that broke off, or whose first path was not found.
    BadHeader,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sent {
    OnTime,
    Late,
    /// The radio took the order, and never reported the end.
    Stuck,
}

pub struct Radio<'a> {
    board: &'a Board,
    spi: Spi<'a>,
    pub stored: Stored,
    last_time: Option<u64>,
}

impl<'a> Radio<'a> {
    /// Resets it, sets it up, and leaves it listening.
    pub fn start(board: &'a Board, mut spi: Spi<'a>) -> Result<Self, Fault> {
        board.reset_radio();
        let stored = load_from_otp(board, &mut spi)?;
        // The PLL takes 7 µs.
        board.pause(1_000);
        if spi.read(SYS_STATUS)? & CPLOCK == 0 {
            return Err(Fault::NoLock);
        }
        let delay = stored.antenna_delay().into();
        let own = [
            (TX_POWER, stored.power().into()),
            (TX_ANTD, delay),
            (LDE_RXANTD, delay),
        ];
        for (register, value) in SETTINGS.into_iter().chain(own) {
            spi.write(register, value)?;
        }
        spi.write(SYS_MASK, TXFRS | RXFCG | RX_ERRORS)?;
        spi.speed_up();
        // This also shows that the bus works at its full speed.
        if spi.read(TX_POWER)? != stored.power().into() {
            return Err(Fault::NotKept(TX_POWER));
        }
        let mut radio = Self {
            board,
            spi,
            stored,
            last_time: None,
        };
        radio.listen()?;
        Ok(radio)
    }

    /// Its counter.
    pub fn now(&mut self) -> Result<u64, Fault> {
        let now = self.spi.read(SYS_TIME)?;
        match self.last_time.replace(now) {
            Some(last) if last == now => Err(Fault::ClockStopped),
            _ => Ok(now),
        }
    }

    /// Fetches what has come, if anything, and listens again.
    pub fn receive<'b>(
        &mut self,
        buffer: &'b mut [u8; MAX_FRAME_BYTES],
    ) -> Result<Option<Received<'b>>, Fault> {
        if !self.board.is_radio_asking() {
            return Ok(None);
        }
        let status = self.spi.read(SYS_STATUS)?;
        if status & (RXFCG | LDEDONE | RX_ERRORS) != RXFCG | LDEDONE {
            self.recover()?;
            return Ok(Some(if status & RXFCE != 0 {
                Received::BadCrc
            } else {
                Received::BadHeader
            }));
        }
        let length = (self.spi.read(RX_FINFO)? & 0x7F) as usize;
        let bytes = &mut buffer[..length.saturating_sub(CRC_BYTES)];
        self.spi.read_bytes(RX_BUFFER, bytes)?;
        let rx = self.spi.read(RX_STAMP)?;
        self.listen()?;
        Ok(Some(Received::Frame(bytes, rx)))
    }

    /// Sends `frame` when the counter reads `at`, and listens again.
    pub fn send(&mut self, at: u64, frame: &[u8]) -> Result<Sent, Fault> {
        self.spi.write(SYS_CTRL, TRXOFF)?;
        self.spi.write(SYS_STATUS, EVENTS)?;
        self.spi.write_bytes(TX_BUFFER, frame)?;
        self.spi
            .write(TX_FCTRL, FRAME_SETTINGS + (frame.len() + CRC_BYTES) as u64)?;
        self.spi.write(DX_TIME, at)?;
        self.spi.write(SYS_CTRL, TXSTRT | TXDLYS)?;
        // Left alone, a late send would go out after the counter's wrap, in 17 s (3.3).
        let outcome = match self.spi.read(SYS_STATUS)? & (HPDWARN | TXPUTE) {
            0 => self.await_end()?,
            _ => Sent::Late,
        };
        let promised = (at + u64::from(self.stored.antenna_delay())) % (1 << 40);
        if outcome == Sent::OnTime && self.spi.read(TX_STAMP)? != promised {
            return Err(Fault::WrongStamp);
        }
        // Switching off may have cut a reception short.
        self.recover()?;
        Ok(outcome)
    }

    fn await_end(&mut self) -> Result<Sent, Fault> {
        let since_us = self.board.now_us();
        while let Some(left_us) = SEND_LIMIT_US.checked_sub(self.board.since_us(since_us))
            && !self.board.is_radio_asking()
        {
            self.board.sleep_until_radio(left_us);
        }
        Ok(if self.spi.read(SYS_STATUS)? & TXFRS != 0 {
            Sent::OnTime
        } else {
            Sent::Stuck
        })
    }

    /// After an error the receiver must be reset, or its next stamp is wrong (4.1.6).
    fn recover(&mut self) -> Result<(), Fault> {
        self.spi.write(SYS_CTRL, TRXOFF)?;
        self.spi.write(SOFTRESET, 0xE0)?;
        self.spi.write(SOFTRESET, 0xF0)?;
        self.listen()
    }

    fn listen(&mut self) -> Result<(), Fault> {
        self.spi.write(SYS_STATUS, EVENTS)?;
        self.spi.write(SYS_CTRL, RXENAB)
    }
}

/// Reads the factory's values, and loads the microcode that finds a frame's first path (2.5.5).
/// Both need the chip to run from its crystal.
fn load_from_otp(board: &Board, spi: &mut Spi<'_>) -> Result<Stored, Fault> {
    let device_id = spi.read(DEV_ID)? as u32;
    if device_id != DEVICE_ID {
        return Err(Fault::WrongDevice(device_id));
    }
    spi.write(PMSC_CTRL0, 0x0201)?;
    // PLLLCK, which makes the flag of the PLL's lock reliable.
    spi.write(EC_CTRL, 0x04)?;
    let stored = Stored {
        device_id,
        ldo_tune: read_otp(spi, otp::LDO_TUNE)?,
        tx_power: read_otp(spi, otp::TX_POWER)?,
        antenna_delays: read_otp(spi, otp::ANTENNA_DELAYS)?,
        trim: read_otp(spi, otp::TRIM)?,
    };
    if stored.ldo_tune & 0xFF != 0 {
        // LDO_KICK
        spi.write(OTP_SF, 0x02)?;
    }
    spi.write(FS_XTALT, stored.crystal_trim())?;
    spi.write(PMSC_CTRL0, 0x0301)?;
    // LDELOAD, which takes 150 µs.
    spi.write(OTP_CTRL, 0x8000)?;
    board.pause(1_000);
    spi.write(PMSC_CTRL0, 0x0200)?;
    Ok(stored)
}

fn read_otp(spi: &mut Spi<'_>, address: u64) -> Result<u32, Fault> {
    spi.write(OTP_ADDR, address)?;
    // OTPRDEN and OTPREAD, of which only the second clears itself.
    spi.write(OTP_CTRL, 0x0003)?;
    spi.write(OTP_CTRL, 0x0000)?;
    Ok(spi.read(OTP_RDAT)? as u32)
}
