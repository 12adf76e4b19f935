"""A DWM1001-DEV: Unicorn's Cortex-M4, and the nRF52832's peripherals that the firmware uses.

The processor runs from one WFI to the next. Any other peripheral is an error.
"""

import math
import struct
from collections import defaultdict

from unicorn import UC_ARCH_ARM, UC_HOOK_BLOCK, UC_MODE_MCLASS, UC_MODE_THUMB, arm_const
from unicorn.unicorn import Uc

from air import Air
from dw1000 import DX_TIME, Module, Radio

RAM, RAM_BYTES, FLASH_BYTES = 0x2000_0000, 64 << 10, 512 << 10
CLOCK, UARTE, GPIOTE, TIMER = 0x4000_0000, 0x4000_2000, 0x4000_6000, 0x4000_8000
WDT, SPIM, GPIO, SYSTEM = 0x4001_0000, 0x4002_3000, 0x5000_0000, 0xE000_E000
DEVICE_ID, NVIC_ISER, NVIC_ICPR = 0x1000_0060, SYSTEM + 0x100, SYSTEM + 0x280
SELECT_PIN, IRQ_PIN, RESET_PIN = 17, 19, 24
SPI_PINS, TX_PIN = [16, 20, 18], 5
SPI_HZ = {0x2000_0000: 2_000_000, 0x4000_0000: 4_000_000, 0x8000_0000: 8_000_000}
BAUD_115200 = 0x01D6_0000
# The interrupt of each peripheral, its event's address, and that event's bit in INTENSET.
WAKERS = [(2, UARTE, 0x120, 8), (6, GPIOTE, 0x100, 0), (8, TIMER, 0x144, 17)]
CPU_HZ = 64e6
WFI = b"\x30\xbf"


class Board:
    """One board, from when it is switched on."""

    def __init__(self, image: bytes, serial_number: int, module: Module, air: Air) -> None:
        self.module, self.air = module, air
        self.now_s = 0.0
        self.printed = bytearray()
        self.has_spi = True
        self.radio: Radio | None = None
        self.words: dict[int, int] = defaultdict(int)
        self.timer_s = self.alarm_s = self.printed_s = self.watchdog_s = math.inf
        self.pending, self.was_asking, self.is_asleep = 0, False, False
        self.cpu = Uc(UC_ARCH_ARM, UC_MODE_THUMB | UC_MODE_MCLASS)
        self.cpu.ctl_set_cpu_model(arm_const.UC_CPU_ARM_CORTEX_M4)
        self.load(image, serial_number)

    def load(self, elf: bytes, serial_number: int) -> None:
        for start, size in [(0, FLASH_BYTES), (RAM, RAM_BYTES), (0x1000_0000, 4096)]:
            self.cpu.mem_map(start, size)
        for base in [CLOCK, UARTE, GPIOTE, TIMER, WDT, SPIM, GPIO, SYSTEM]:
            self.cpu.mmio_map(base, 4096, self.on_read, base, self.on_write, base)
        # RAM holds noise at power-up.
        self.cpu.mem_write(RAM, self.air.rng.randbytes(RAM_BYTES))
        self.cpu.mem_write(DEVICE_ID, struct.pack("<I", serial_number))
        (table,), (size, count) = struct.unpack("<I", elf[28:32]), struct.unpack("<HH", elf[42:46])
        for at in range(table, table + size * count, size):
            kind, offset, _, address, length = struct.unpack_from("<5I", elf, at)
            if kind == 1 and length:
                self.cpu.mem_write(address, elf[offset : offset + length])
        stack, self.pc = struct.unpack("<II", self.cpu.mem_read(0, 8))
        self.cpu.reg_write(arm_const.UC_ARM_REG_SP, stack)

    def count_cycles(self) -> None:
        """Makes instructions take time, at one cycle for each byte. That is slow to emulate."""

        def on_block(_cpu: Uc, _address: int, size: int, _data: object) -> None:
            self.now_s += size / CPU_HZ

        self.cpu.hook_add(UC_HOOK_BLOCK, on_block)

    def wake_s(self) -> float:
        """When something next happens to it."""
        if not self.is_asleep or self.pending & self.words[NVIC_ISER]:
            return self.now_s
        radio_s = self.radio.next_event_s() if self.radio else math.inf
        return max(self.now_s, min(self.alarm_s, self.printed_s, self.watchdog_s, radio_s))

    def run(self, now_s: float) -> None:
        """Brings it to this time, and runs it to its next sleep if it wakes."""
        self.now_s = max(self.now_s, now_s)
        self.advance()
        if self.is_asleep and not self.pending & self.words[NVIC_ISER]:
            return
        # A processor that spins for ever meets its watchdog.
        instructions = 1_000_000
        self.cpu.emu_start(self.pc | 1, FLASH_BYTES, count=instructions)
        self.pc = self.cpu.reg_read(arm_const.UC_ARM_REG_PC)
        self.is_asleep = self.cpu.mem_read(self.pc - 2, 2) == WFI
        self.now_s += 0 if self.is_asleep else instructions / CPU_HZ
        self.advance()

    def advance(self) -> None:
        words = self.words
        if self.now_s >= self.watchdog_s:
            raise RuntimeError(f"the watchdog ran out after {self.printed[-300:]!r}")
        if self.now_s >= self.alarm_s:
            words[TIMER + 0x144], self.alarm_s = 1, math.inf
        if self.now_s >= self.printed_s:
            # Read at the end, so that a buffer that was changed meanwhile shows.
            self.printed += self.ram(words[UARTE + 0x544], words[UARTE + 0x548])
            words[UARTE + 0x120], self.printed_s = 1, math.inf
        if self.radio:
            self.radio.advance(self.now_s)
        self.follow_irq_pin()
        for interrupt, base, event, bit in WAKERS:
            if words[base + event] and words[base + 0x304] >> bit & 1:
                self.pending |= 1 << interrupt

    def follow_irq_pin(self) -> None:
        is_asking = self.radio is not None and self.radio.is_asking()
        is_watched = self.words[GPIOTE + 0x510] == 1 | IRQ_PIN << 8 | 1 << 16
        if is_asking and not self.was_asking and is_watched:
            self.words[GPIOTE + 0x100] = 1
        self.was_asking = is_asking

    def ram(self, address: int, count: int) -> bytes:
        if count > 255 or count and not RAM <= address <= RAM + RAM_BYTES - count:
            raise RuntimeError(f"a transfer of {count} bytes at {address:08X}")
        return bytes(self.cpu.mem_read(address, count)) if count else b""

    def is_driven_low(self, pin: int) -> bool:
        is_output = self.words[GPIO + 0x700 + 4 * pin] & 1
        return bool(is_output and not self.words[GPIO + 0x504] >> pin & 1)

    def on_read(self, _cpu: Uc, offset: int, _size: int, base: int) -> int:
        if base + offset == GPIO + 0x510:
            self.advance()
            is_connected = self.words.get(GPIO + 0x700 + 4 * IRQ_PIN, 2) & 3 == 0
            return (self.was_asking and is_connected) << IRQ_PIN
        return self.words[base + offset]

    def on_write(self, _cpu: Uc, offset: int, _size: int, value: int, base: int) -> None:
        address, words = base + offset, self.words
        if base == GPIO:
            self.write_pins(offset, value)
        elif address == NVIC_ICPR:
            self.pending &= ~value
        elif address == NVIC_ISER or offset == 0x304:
            words[address] |= value
        elif address == SYSTEM + 0xD0C:
            self.now_s += 1
            self.advance()
            raise RuntimeError(f"the firmware restarted after {self.printed[-300:]!r}")
        else:
            words[address] = value
            if base == TIMER:
                self.write_timer(offset)
            elif address == SPIM + 0x010 and self.has_spi:
                self.transfer()
            elif address == UARTE + 0x008:
                self.print()
            elif address == CLOCK:
                words[CLOCK + 0x100] = 1
            elif address == WDT or (address, value) == (WDT + 0x600, 0x6E52_4635):
                self.watchdog_s = self.now_s + words[WDT + 0x504] / 32_768

    def write_timer(self, offset: int) -> None:
        words = self.words
        if offset == 0 and (words[TIMER + 0x508], words[TIMER + 0x510]) == (3, 4):
            # It starts a second before it wraps.
            self.timer_s = self.now_s - ((1 << 32) - 1e6) / 1e6
        elif offset == 0x040:
            self.now_s += 0.5e-6
            words[TIMER + 0x540] = int((self.now_s - self.timer_s) * 1e6) % (1 << 32)
        elif offset == 0x544:
            count = int((self.now_s - self.timer_s) * 1e6)
            count += (words[TIMER + 0x544] - count - 1) % (1 << 32) + 1
            self.alarm_s = self.timer_s + (count + 0.01) / 1e6

    def write_pins(self, offset: int, value: int) -> None:
        was_in_reset, words = self.is_driven_low(RESET_PIN), self.words
        if offset == 0x508:
            words[GPIO + 0x504] |= value
        elif offset == 0x50C:
            words[GPIO + 0x504] &= ~value
        else:
            words[GPIO + offset] = value
        if self.is_driven_low(RESET_PIN):
            self.radio = None
        elif words[GPIO + 0x700 + 4 * RESET_PIN] & 1:
            raise RuntimeError("the radio's reset pin is driven high")
        elif was_in_reset:
            self.radio = Radio(self.module, self.air, self.now_s)

    def print(self) -> None:
        setup = [self.words[UARTE + offset] for offset in (0x500, 0x50C, 0x524)]
        if setup != [8, TX_PIN, BAUD_115200] or self.printed_s != math.inf:
            raise RuntimeError("the serial port is busy or not set up")
        self.printed_s = self.now_s + self.words[UARTE + 0x548] * 10 / 115_200

    def transfer(self) -> None:
        words = self.words
        pins = [words[SPIM + offset] for offset in (0x508, 0x50C, 0x510)]
        if (words[SPIM + 0x500], words[SPIM + 0x554], pins) != (7, 0, SPI_PINS):
            raise RuntimeError("the SPI bus is not set up")
        request, wanted = self.ram(words[SPIM + 0x544], words[SPIM + 0x548]), words[SPIM + 0x538]
        request, hz = request.ljust(wanted, b"\0"), SPI_HZ[words[SPIM + 0x524]]
        self.now_s += 2e-6 + 8 * len(request) / hz
        if request[0] & 0xBF == 0x80 | DX_TIME[0] and self.air.happens(self.air.faults.late_send):
            self.now_s += 0.002
        answer = b"\xff" * wanted
        if self.radio and self.is_driven_low(SELECT_PIN):
            answer = self.radio.transfer(request, hz, self.now_s)[:wanted]
        if self.ram(words[SPIM + 0x534], wanted):
            self.cpu.mem_write(words[SPIM + 0x534], answer)
        words[SPIM + 0x118] = 1
        self.follow_irq_pin()
