//! The nRF52832's clock, pins, watchdog and sleep.
//!
//! No interrupt handler ever runs. Interrupts stay masked, and serve only to end a sleep.
#![expect(
    unsafe_code,
    reason = "the register crate marks writes of whole words as unsafe"
)]

use cortex_m::{asm, peripheral::NVIC};
use nrf52832_pac::{Interrupt, Peripherals};

const RADIO_RESET: u8 = 24;
const RADIO_IRQ: u8 = 19;
/// Two seconds of the watchdog's clock. The longest sleep is one round.
const WATCHDOG_TICKS: u32 = 2 * 32_768;
/// The crystal takes under a millisecond to start.
const CRYSTAL_US: u32 = 10_000;
const WAKERS: [Interrupt; 3] = [
    Interrupt::TIMER0,
    Interrupt::GPIOTE,
    Interrupt::UARTE0_UART0,
];

/// Each value is the light's pin. A light is on while its pin is low.
#[derive(Clone, Copy)]
pub enum Led {
    Green = 30,
    Red = 14,
}

pub struct Board {
    pub chip: Peripherals,
    /// RESETREAS: 0 after power-up, 2 after the watchdog, 4 after a panic.
    pub reset_reason: u32,
    /// Whether the crystal started. Without it, the serial port may be too far off its speed.
    pub has_crystal: bool,
}

impl Board {
    pub fn start() -> Self {
        cortex_m::interrupt::disable();
        let chip = Peripherals::take().expect("one start");
        let reset_reason = chip.POWER.resetreas.read().bits();
        let mut board = Self {
            chip,
            reset_reason,
            has_crystal: false,
        };
        let chip = &board.chip;
        // SAFETY: these words hold flags, counts and pin numbers, and no addresses.
        unsafe {
            chip.POWER.resetreas.write(|w| w.bits(reset_reason));
            chip.WDT.crv.write(|w| w.bits(WATCHDOG_TICKS));
            chip.WDT.tasks_start.write(|w| w.bits(1));
            // 16 MHz over 2⁴ counts microseconds.
            chip.TIMER0.prescaler.write(|w| w.bits(4));
            chip.TIMER0.bitmode.write(|w| w.bitmode()._32bit());
            chip.TIMER0.intenset.write(|w| w.compare1().set());
            chip.TIMER0.tasks_start.write(|w| w.bits(1));
            chip.P0.pin_cnf[usize::from(RADIO_IRQ)]
                .write(|w| w.input().connect().pull().pulldown());
            chip.GPIOTE.config[0].write(|w| {
                w.mode()
                    .event()
                    .psel()
                    .bits(RADIO_IRQ)
                    .polarity()
                    .lo_to_hi()
            });
            chip.GPIOTE.intenset.write(|w| w.in0().set());
            chip.CLOCK.tasks_hfclkstart.write(|w| w.bits(1));
        }
        // SAFETY: interrupts are masked, so no handler can break into anything.
        WAKERS
            .into_iter()
            .for_each(|waker| unsafe { NVIC::unmask(waker) });
        for led in [Led::Green, Led::Red] {
            board.make_output(led as u8, true);
        }
        board.has_crystal = board.wait(CRYSTAL_US, || {
            chip.CLOCK.events_hfclkstarted.read().bits() != 0
        });
        board
    }

    /// A number that the maker drew at random for this chip.
    pub fn serial_number(&self) -> u32 {
        self.chip.FICR.deviceid[0].read().bits()
    }

    /// Microseconds, which wrap after 71 minutes.
    pub fn now_us(&self) -> u32 {
        // SAFETY: a task takes 1.
        self.chip.TIMER0.tasks_capture[0].write(|w| unsafe { w.bits(1) });
        self.chip.TIMER0.cc[0].read().bits()
    }

    pub fn since_us(&self, then_us: u32) -> u32 {
        self.now_us().wrapping_sub(then_us)
    }

    /// Spins until `is_done`, and tells whether that came within `limit_us`.
    pub fn wait(&self, limit_us: u32, is_done: impl Fn() -> bool) -> bool {
        let mut since_us = None;
        while !is_done() {
            if self.since_us(*since_us.get_or_insert_with(|| self.now_us())) > limit_us {
                return is_done();
            }
        }
        true
    }

    /// Lets at least `us` pass.
    pub fn pause(&self, us: u32) {
        let since_us = self.now_us();
        while let Some(left_us) = us.checked_sub(self.since_us(since_us)) {
            self.sleep(left_us);
        }
    }

    /// Sleeps for `us`, or until the radio or the serial port has something new.
    pub fn sleep(&self, us: u32) {
        self.sleep_unless(us, || false);
    }

    /// The same, but not at all if the radio is asking already.
    pub fn sleep_until_radio(&self, us: u32) {
        self.sleep_unless(us, || self.is_radio_asking());
    }

    fn sleep_unless(&self, us: u32, is_awake: impl Fn() -> bool) {
        let (chip, since_us) = (&self.chip, self.now_us());
        chip.WDT.rr[0].write(|w| w.rr().reload());
        // SAFETY: any count is valid.
        chip.TIMER0.cc[1].write(|w| unsafe { w.bits(since_us.wrapping_add(us).wrapping_add(1)) });
        chip.TIMER0.events_compare[1].reset();
        chip.GPIOTE.events_in[0].reset();
        // Reading an event back lets its clearing reach the interrupt line. The port's event is
        // left for `Serial`, and keeps its interrupt pending until then.
        chip.GPIOTE.events_in[0].read();
        WAKERS.into_iter().for_each(NVIC::unpend);
        // Whatever comes after these two looks stays pending, and ends the sleep at once.
        if !is_awake() && self.since_us(since_us) < us {
            asm::wfi();
        }
    }

    pub fn is_radio_asking(&self) -> bool {
        self.chip.P0.in_.read().bits() >> RADIO_IRQ & 1 == 1
    }

    /// The radio's reset pin must never be driven high, so it is let go of.
    pub fn reset_radio(&self) {
        self.make_output(RADIO_RESET, false);
        self.pause(1_000);
        self.make_input(RADIO_RESET);
        // Its crystal takes about 4 ms to start.
        self.pause(10_000);
    }

    pub fn light(&self, led: Led, is_on: bool) {
        self.set(led as u8, !is_on);
    }

    pub fn make_input(&self, pin: u8) {
        self.chip.P0.pin_cnf[usize::from(pin)].write(|w| w.dir().input().input().connect());
    }

    /// The input stays connected, which the SPI clock's pin needs.
    pub fn make_output(&self, pin: u8, is_high: bool) {
        self.set(pin, is_high);
        self.chip.P0.pin_cnf[usize::from(pin)].write(|w| w.dir().output().input().connect());
    }

    pub fn set(&self, pin: u8, is_high: bool) {
        // SAFETY: each bit is a pin.
        match is_high {
            true => self.chip.P0.outset.write(|w| unsafe { w.bits(1 << pin) }),
            false => self.chip.P0.outclr.write(|w| unsafe { w.bits(1 << pin) }),
        }
    }
}
