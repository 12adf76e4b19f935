//! The DW1000's registers, under the names of its user manual, version 2.10.

#[derive(Clone, Copy, Debug)]
pub struct Register {
    pub file: u8,
    pub offset: u16,
    pub bytes: usize,
}

const fn at(file: u8, offset: u16, bytes: usize) -> Register {
    Register {
        file,
        offset,
        bytes,
    }
}

pub const DEV_ID: Register = at(0x00, 0, 4);
pub const SYS_TIME: Register = at(0x06, 0, 5);
pub const TX_FCTRL: Register = at(0x08, 0, 4);
pub const TX_BUFFER: Register = at(0x09, 0, 127);
pub const DX_TIME: Register = at(0x0A, 0, 5);
pub const SYS_CTRL: Register = at(0x0D, 0, 2);
pub const SYS_MASK: Register = at(0x0E, 0, 4);
pub const SYS_STATUS: Register = at(0x0F, 0, 5);
pub const RX_FINFO: Register = at(0x10, 0, 4);
pub const RX_BUFFER: Register = at(0x11, 0, 127);
pub const RX_STAMP: Register = at(0x15, 0, 5);
pub const TX_STAMP: Register = at(0x17, 0, 5);
pub const TX_ANTD: Register = at(0x18, 0, 2);
pub const TX_POWER: Register = at(0x1E, 0, 4);
pub const EC_CTRL: Register = at(0x24, 0, 1);
pub const FS_XTALT: Register = at(0x2B, 0x0E, 1);
pub const OTP_ADDR: Register = at(0x2D, 0x04, 2);
pub const OTP_CTRL: Register = at(0x2D, 0x06, 2);
pub const OTP_RDAT: Register = at(0x2D, 0x0A, 4);
pub const OTP_SF: Register = at(0x2D, 0x12, 1);
pub const LDE_RXANTD: Register = at(0x2E, 0x1804, 2);
pub const PMSC_CTRL0: Register = at(0x36, 0, 2);
/// The top byte of `PMSC_CTRL0`.
pub const SOFTRESET: Register = at(0x36, 3, 1);

/// Channel 5, PRF 64 MHz, a preamble of 128 symbols with code 9, and 6.8 Mb/s.
pub const SETTINGS: [(Register, u64); 18] = [
    (at(0x04, 0, 4), 0x0000_1200), // SYS_CFG: one buffer, smart power, IRQ high
    (at(0x1F, 0, 4), 0x4A48_0055), // CHAN_CTRL
    (at(0x23, 0x04, 2), 0x889B),   // AGC_TUNE1
    (at(0x23, 0x0C, 4), 0x2502_A907), // AGC_TUNE2
    (at(0x27, 0x02, 2), 0x0001),   // DRX_TUNE0b
    (at(0x27, 0x04, 2), 0x008D),   // DRX_TUNE1a
    (at(0x27, 0x06, 2), 0x0020),   // DRX_TUNE1b
    (at(0x27, 0x08, 4), 0x313B_006B), // DRX_TUNE2
    (at(0x27, 0x20, 2), 0x0081),   // DRX_SFDTOC
    (at(0x27, 0x26, 1), 0x28),     // DRX_TUNE4H
    (at(0x28, 0x0B, 1), 0xD8),     // RF_RXCTRLH
    (at(0x28, 0x0C, 3), 0x1E_3FE0), // RF_TXCTRL
    (at(0x2A, 0x0B, 1), 0xC0),     // TC_PGDELAY
    (at(0x2B, 0x07, 4), 0x0800_041D), // FS_PLLCFG
    (at(0x2B, 0x0B, 1), 0xBE),     // FS_PLLTUNE
    (at(0x2E, 0x0806, 1), 0x6D),   // LDE_CFG1
    (at(0x2E, 0x1806, 2), 0x0607), // LDE_CFG2
    (at(0x2E, 0x2804, 2), 0x28F4), // LDE_REPC
];
/// `TX_FCTRL` for those settings, to which the frame's length is added.
pub const FRAME_SETTINGS: u64 = 0x0016_4000;

/// The bits of `SYS_CTRL`.
pub mod control {
    pub const TXSTRT: u64 = 1 << 1;
    pub const TXDLYS: u64 = 1 << 2;
    pub const TRXOFF: u64 = 1 << 6;
    pub const RXENAB: u64 = 1 << 8;
}

/// The bits of `SYS_STATUS` and `SYS_MASK`.
pub mod status {
    pub const CPLOCK: u64 = 1 << 1;
    pub const TXFRS: u64 = 1 << 7;
    pub const LDEDONE: u64 = 1 << 10;
    pub const RXPHE: u64 = 1 << 12;
    pub const RXFCG: u64 = 1 << 14;
    pub const RXFCE: u64 = 1 << 15;
    pub const RXRFSL: u64 = 1 << 16;
    pub const LDEERR: u64 = 1 << 18;
    pub const RXSFDTO: u64 = 1 << 26;
    pub const HPDWARN: u64 = 1 << 27;
    pub const TXPUTE: u64 = 1 << 34;
    /// All events of sending and receiving, which a 1 clears.
    pub const EVENTS: u64 = 0x2427_FFF8;
}

/// Addresses in the memory that the module's maker has written (table 10).
pub mod otp {
    pub const LDO_TUNE: u64 = 0x04;
    /// For channel 5 at PRF 64 MHz.
    pub const TX_POWER: u64 = 0x19;
    pub const ANTENNA_DELAYS: u64 = 0x1C;
    pub const TRIM: u64 = 0x1E;
}
