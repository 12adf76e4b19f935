"""A DW1000, as far as its user manual (2.10) and Decawave's driver describe what we use.

It neither sends nor receives unless it was started and set up as they say, and tells why.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from air import LIGHT_M_PER_S, NOISE_M, Air, Frame, Position

TICK_HZ = 63_897_600_000
WRAP = 1 << 40

# The register file, the offset and the width in bytes.
Register = tuple[int, int, int]

DEV_ID, SYS_TIME, TX_FCTRL, DX_TIME = (0, 0, 4), (6, 0, 5), (8, 0, 4), (0x0A, 0, 5)
SYS_MASK, SYS_STATUS, RX_FINFO = (0x0E, 0, 4), (0x0F, 0, 5), (0x10, 0, 4)
RX_STAMP, TX_STAMP, TX_ANTD = (0x15, 0, 5), (0x17, 0, 5), (0x18, 0, 2)
TX_POWER, FS_XTALT, LDE_RXANTD = (0x1E, 0, 4), (0x2B, 0x0E, 1), (0x2E, 0x1804, 2)
OTP_ADDR, OTP_CTRL, OTP_RDAT = (0x2D, 4, 2), (0x2D, 6, 2), (0x2D, 0x0A, 4)
OTP_SF, PMSC_CTRL0, SOFTRESET = (0x2D, 0x12, 1), (0x36, 0, 2), (0x36, 3, 1)
TX_BUFFER, SYS_CTRL, RX_BUFFER = 0x09, 0x0D, 0x11

TXSTRT, TXDLYS, TRXOFF, RXENAB = 1 << 1, 1 << 2, 1 << 6, 1 << 8
CPLOCK, TXFRS, LDEDONE, RXPHE = 1 << 1, 1 << 7, 1 << 10, 1 << 12
RXDFR, RXFCG, RXFCE, HPDWARN = 1 << 13, 1 << 14, 1 << 15, 1 << 27

# Channel 5, PRF 64 MHz, code 9, a preamble of 128 symbols and 6.8 Mb/s.
DOCUMENTED: dict[Register, int] = {
    (0x1F, 0x00, 4): 0x4A480055,
    (0x23, 0x04, 2): 0x889B,
    (0x23, 0x0C, 4): 0x2502A907,
    (0x27, 0x02, 2): 0x0001,
    (0x27, 0x04, 2): 0x008D,
    (0x27, 0x06, 2): 0x0020,
    (0x27, 0x08, 4): 0x313B006B,
    (0x27, 0x20, 2): 0x0081,
    (0x27, 0x26, 1): 0x28,
    (0x28, 0x0B, 1): 0xD8,
    (0x28, 0x0C, 3): 0x1E3FE0,
    (0x2A, 0x0B, 1): 0xC0,
    (0x2B, 0x07, 4): 0x0800041D,
    (0x2B, 0x0B, 1): 0xBE,
    (0x2E, 0x0806, 1): 0x6D,
    (0x2E, 0x1806, 2): 0x0607,
    (0x2E, 0x2804, 2): 0x28F4,
}


@dataclass
class Module:
    """What differs from one module to the next."""

    position: Position
    skew_ppm: float
    # The counter at the end of a reset. A real one starts at 0, and wraps 17 s later.
    start_ticks: int
    # The true delay of the antenna, each way.
    delay_ticks: int
    otp: dict[int, int]
    device_id: int = 0xDECA0130
    has_pll: bool = True
    # Writes to this register come out wrong by one bit.
    broken: Register | None = None
    # What the radio has met with, and why it has refused to work.
    events: Counter[str] = field(default_factory=Counter)
    refusals: set[str] = field(default_factory=set)


class Radio:
    """A DW1000 from the end of a reset on."""

    def __init__(self, module: Module, air: Air, now_s: float) -> None:
        self.module, self.air, self.reset_s = module, air, now_s
        self.rate_hz = TICK_HZ * (1 + 1e-6 * module.skew_ppm)
        self.files: dict[int, bytearray] = defaultdict(lambda: bytearray(0x2900))
        self.put(DEV_ID, module.device_id)
        self.put(PMSC_CTRL0, 0x0200)
        self.status = 0
        self.locked_s = now_s + 0.004 if module.has_pll else math.inf
        self.microcode_s: float | None = None
        self.has_microcode = self.has_ldo_tune = self.was_rushed = False
        self.listening_s: float | None = None
        self.is_upset = False
        self.sending: Frame | None = None
        self.is_sending = False

    def get(self, register: Register) -> int:
        file, offset, width = register
        return int.from_bytes(self.files[file][offset : offset + width], "little")

    def put(self, register: Register, value: int) -> None:
        file, offset, width = register
        self.files[file][offset : offset + width] = value.to_bytes(width, "little")

    def ticks(self, at_s: float) -> float:
        return self.module.start_ticks + (at_s - self.reset_s) * self.rate_hz

    def is_asking(self) -> bool:
        """The level of the IRQ pin."""
        return bool(self.status & self.get(SYS_MASK))

    def next_event_s(self) -> float:
        if self.listening_s is None:
            return self.sending.end_s if self.sending else math.inf
        frame = self.air.next_frame(self.listening_s)
        return frame.end_s if frame else math.inf

    def advance(self, now_s: float) -> None:
        if self.sending and self.sending.end_s <= now_s:
            self.sending, self.is_sending = None, False
            self.status |= TXFRS
        if self.listening_s is not None:
            frame = self.air.next_frame(self.listening_s)
            if frame and frame.end_s <= now_s:
                self.listening_s = None
                self.receive(frame)

    def transfer(self, request: bytes, hz: int, now_s: float) -> bytes:
        """One SPI transaction."""
        self.advance(now_s)
        if now_s < self.reset_s + 0.004:
            return bytes(len(request))
        self.was_rushed |= hz > 3_000_000 and now_s < self.locked_s
        file, offset, start = request[0] & 0x3F, 0, 1
        if request[0] & 0x40:
            offset, start = request[1] & 0x7F, 2
            if request[1] & 0x80:
                offset, start = offset | request[2] << 7, 3
        if request[0] & 0x80:
            self.write(file, offset, request[start:], now_s)
            return bytes(len(request))
        self.put(SYS_TIME, int(self.ticks(now_s)) % WRAP & ~0x1FF)
        self.put(SYS_STATUS, self.status | CPLOCK * (now_s >= self.locked_s))
        return bytes(start) + self.files[file][offset : offset + len(request) - start]

    def write(self, file: int, offset: int, data: bytes, now_s: float) -> None:
        value = int.from_bytes(data, "little")
        if file == SYS_STATUS[0]:
            self.status &= ~(value << 8 * offset) | HPDWARN
        elif file == SYS_CTRL:
            self.control(value << 8 * offset, now_s)
        else:
            register = (file, offset, len(data))
            self.put(register, value ^ (register == self.module.broken))
            self.act_on(register, value, now_s)

    def act_on(self, register: Register, value: int, now_s: float) -> None:
        clocks = self.get(PMSC_CTRL0)
        if register == PMSC_CTRL0:
            is_locking = clocks & 3 != 1 and self.module.has_pll
            self.locked_s = now_s + 7e-6 if is_locking else math.inf
            if self.microcode_s is not None:
                self.has_microcode = now_s >= self.microcode_s + 150e-6
                self.microcode_s = None
        elif register == OTP_CTRL and value & 3 == 3 and clocks & 3 == 1:
            self.put(OTP_RDAT, self.module.otp.get(self.get(OTP_ADDR), 0))
        elif register == OTP_CTRL and value & 0x8000 and clocks == 0x0301:
            self.microcode_s = now_s
        elif register == OTP_SF and value & 2:
            self.has_ldo_tune = True
        elif register == SOFTRESET and value == 0xE0 and self.listening_s is None:
            self.is_upset = False

    def is_set_up(self) -> bool:
        otp = self.module.otp
        wanted = DOCUMENTED | {
            TX_POWER: otp.get(0x19) or 0x25456585,
            FS_XTALT: 0x60 | (otp.get(0x1E, 0) & 0x1F or 0x10),
            SOFTRESET: self.get(SOFTRESET) and 0xF0,
            PMSC_CTRL0: 0x0200,
        }
        wrong = (key for key, value in wanted.items() if self.get(key) != value)
        reasons = {f"register {file:02X}:{offset:02X}" for file, offset, _ in wrong}
        for is_wrong, reason in [
            (not self.has_microcode, "no microcode"),
            (self.has_ldo_tune != bool(otp.get(4, 0) & 0xFF), "LDO tune"),
            (self.was_rushed, "SPI over 3 MHz before the PLL locked"),
        ]:
            reasons |= {reason} if is_wrong else set()
        self.module.refusals |= reasons
        return not reasons

    def control(self, bits: int, now_s: float) -> None:
        if bits & TRXOFF:
            if self.sending:
                self.sending.is_cancelled = True
            self.sending, self.is_sending, self.listening_s = None, False, None
            self.status &= ~HPDWARN
        elif self.is_sending or (self.listening_s is not None and bits & TXSTRT):
            self.module.refusals.add("an order while busy")
        elif bits & TXSTRT and bits & TXDLYS and self.is_set_up():
            self.send(now_s)
        elif bits & RXENAB and self.is_set_up():
            self.listening_s = now_s + 16e-6

    def send(self, now_s: float) -> None:
        if self.get(TX_FCTRL) & ~0x7F != 0x00164000:
            self.module.refusals.add("register 08:00")
            return
        self.is_sending = True
        at = self.get(DX_TIME) & ~0x1FF
        lead_s = (at - self.ticks(now_s)) % WRAP / self.rate_hz
        if lead_s > WRAP / 2 / self.rate_hz:
            self.status |= HPDWARN
            self.module.events["late"] += 1
        # One that is barely late hangs with no flag.
        elif lead_s < 200e-6 or self.air.happens(self.air.faults.stuck_send):
            self.module.events["stuck"] += 1
        else:
            payload = bytes(self.files[TX_BUFFER][: (self.get(TX_FCTRL) & 0x7F) - 2])
            stamp_s = now_s + lead_s + self.module.delay_ticks / TICK_HZ
            self.sending = Frame(self.module.position, stamp_s, payload)
            self.air.send(self.sending, now_s)
            self.put(TX_STAMP, (at + self.get(TX_ANTD)) % WRAP)
            self.module.events["sent"] += 1

    def receive(self, frame: Frame) -> None:
        air, payload = self.air, bytearray(frame.payload)
        if air.has_collided(frame) or air.happens(air.faults.bad_header):
            self.status |= RXPHE
            self.is_upset = True
            self.module.events["bad_header"] += 1
            return
        outcome, flag = "received", RXFCG
        if air.happens(air.faults.bad_crc):
            payload[air.rng.randrange(len(payload))] ^= 0x10
            outcome, flag = "bad_crc", RXFCE
        self.module.events[outcome] += 1
        self.status |= flag | RXDFR | LDEDONE
        self.files[RX_BUFFER][: len(payload)] = payload
        self.put(RX_FINFO, len(payload) + 2)
        path_m = math.dist(frame.origin, self.module.position) + air.rng.gauss(0, NOISE_M)
        ticks = self.ticks(frame.stamp_s + path_m / LIGHT_M_PER_S)
        ticks += self.module.delay_ticks - self.get(LDE_RXANTD)
        if self.is_upset:
            self.module.refusals.add("no reset of the receiver after an error")
            ticks += air.rng.uniform(1e3, 1e5)
        self.put(RX_STAMP, round(ticks) % WRAP)
