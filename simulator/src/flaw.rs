//! Stamps as firmware gets them wrong.

/// A delayed send ignores these bits of the time that it is given.
const IGNORED_BITS: u64 = 0x1FF;
/// The transmit antenna delay that most DW1000 firmware sets.
const TX_ANTENNA_DELAY_TICKS: u64 = 16_436;

/// A mistake in one board's firmware.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flaw {
    /// Stamps pass through a signed 32-bit integer, whose sign fills the higher bits.
    Signed,
    /// The bytes of each stamp are in reverse order.
    Reversed,
    /// Stamps pass through a 32-bit float, which keeps their highest 24 bits.
    Float,
    /// Every stamp is zero.
    Zero,
    /// A delayed send reports the time that it asked for, with the low 9 bits that the chip ignores.
    KeepsLowBits,
    /// A delayed send reports its time without the antenna delay that the chip adds.
    LacksAntennaDelay,
}

impl Flaw {
    /// What is reported of a counter of `bits` that reads `ticks`.
    pub(crate) fn garble(self, ticks: u64, bits: u32) -> u64 {
        let garbled = match self {
            Self::Signed => i64::from(ticks as i32) as u64,
            Self::Reversed => ticks.swap_bytes() >> (64 - 8 * bits.div_ceil(8)),
            Self::Float => ticks as f32 as u64,
            Self::Zero => 0,
            Self::KeepsLowBits | Self::LacksAntennaDelay => ticks,
        };
        garbled & (u64::MAX >> (64 - bits))
    }

    /// For a send delayed until `ticks`: the stamp reported, and how many ticks later it leaves.
    pub(crate) fn delayed_send(self, ticks: u64) -> (u64, f64) {
        let ignored = (ticks & IGNORED_BITS) as f64;
        match self {
            Self::KeepsLowBits => (ticks, -ignored),
            Self::LacksAntennaDelay => (
                ticks & !IGNORED_BITS,
                TX_ANTENNA_DELAY_TICKS as f64 - ignored,
            ),
            _ => (ticks, 0.0),
        }
    }
}
