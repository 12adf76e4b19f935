"""The channel between the radios, and the faults that it and they are given."""

import random
from dataclasses import dataclass, field

LIGHT_M_PER_S = 299_702_547
NOISE_M = 0.03

Position = tuple[float, float, float]


@dataclass(frozen=True)
class Faults:
    """The share of receptions or sends that each befalls."""

    bad_crc: float = 0.0
    bad_header: float = 0.0
    late_send: float = 0.0
    stuck_send: float = 0.0


@dataclass(eq=False)
class Frame:
    """A frame on the air. Its stamp marks the end of the preamble."""

    origin: Position
    stamp_s: float
    payload: bytes
    is_cancelled: bool = False

    @property
    def start_s(self) -> float:
        return self.stamp_s - 138e-6

    @property
    def end_s(self) -> float:
        return self.stamp_s + 28e-6 + 1.15e-6 * (len(self.payload) + 2)


@dataclass
class Air:
    """Every radio hears every other."""

    rng: random.Random
    faults: Faults
    frames: list[Frame] = field(default_factory=list)

    def send(self, frame: Frame, now_s: float) -> None:
        self.frames = [old for old in self.frames if old.end_s > now_s - 0.004]
        self.frames.append(frame)

    def next_frame(self, after_s: float) -> Frame | None:
        """The first whose preamble starts after this time."""
        later = (f for f in self.frames if f.start_s >= after_s and not f.is_cancelled)
        return min(later, key=lambda frame: frame.stamp_s, default=None)

    def has_collided(self, frame: Frame) -> bool:
        others = (f for f in self.frames if f is not frame and not f.is_cancelled)
        return any(f.start_s < frame.end_s and frame.start_s < f.end_s for f in others)

    def happens(self, share: float) -> bool:
        return self.rng.random() < share
