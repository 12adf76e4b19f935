"""Runs copies of the firmware's image in one room, and prints what the first one's port sends."""

import argparse
import json
import random
import sys
from pathlib import Path

from air import Air, Faults
from dw1000 import TICK_HZ, WRAP, Module
from nrf52 import Board

IMAGE = Path(__file__).parents[1] / "target/thumbv7em-none-eabihf/release/chronoloc-dwm1001"
TROUBLE = Faults(bad_crc=0.03, bad_header=0.03, late_send=0.02, stuck_send=0.02)


class Room:
    """Boards at random in 12 x 12 x 4 m, which are switched on within 0.3 s."""

    def __init__(self, count: int, faults: Faults, seed: int = 1, image: Path = IMAGE) -> None:
        self.air = Air(random.Random(seed), faults)
        rng, elf = self.air.rng, image.read_bytes()
        numbers = [rng.getrandbits(32) for _ in range(count)]
        self.ids = [f"{number & 0xFFFFFF:06X}" for number in numbers]
        self.boards = [Board(elf, number, draw_module(rng), self.air) for number in numbers]
        for board in self.boards:
            board.now_s = rng.uniform(0, 0.3)

    def run_until(self, end_s: float) -> None:
        while True:
            now_s, index = min((board.wake_s(), index) for index, board in enumerate(self.boards))
            if now_s >= end_s:
                return
            self.boards[index].run(now_s)


def draw_module(rng: random.Random) -> Module:
    """One whose crystal is within 15 ppm, and whose counter wraps within 4 s."""
    delay_ticks = rng.randrange(16_400, 16_500)
    return Module(
        position=(rng.uniform(0, 12), rng.uniform(0, 12), rng.uniform(0, 4)),
        skew_ppm=rng.uniform(-15, 15),
        start_ticks=WRAP - int(rng.uniform(1, 4) * TICK_HZ),
        delay_ticks=delay_ticks,
        otp={
            0x04: rng.choice([0, 0x88888888]),
            0x19: 0x28486888 + 0x01010101 * rng.randrange(4),
            0x1C: delay_ticks << 16 | 0x4000,
            0x1E: 0x100 | rng.randrange(8, 24),
        },
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", type=Path, default=IMAGE)
    parser.add_argument("--boards", type=int, choices=range(1, 25), default=8, metavar="N")
    parser.add_argument("--seconds", type=float, default=6)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", action="store_true", help="damage frames and sends")
    parser.add_argument("--truth", type=Path, help="write the true positions to this JSON file")
    args = parser.parse_args()
    if not args.image.is_file():
        sys.exit(f"{args.image} is not there: run `firmware/toolchain build --release`")
    room = Room(args.boards, TROUBLE if args.faults else Faults(), args.seed, args.image)
    if args.truth:
        positions = {name: b.module.position for name, b in zip(room.ids, room.boards)}
        args.truth.write_text(json.dumps({"positions": positions}))
    room.run_until(args.seconds)
    printed = room.boards[0].printed
    sys.stdout.buffer.write(printed[: printed.rfind(b"\n") + 1])
    if refusals := {reason for board in room.boards for reason in board.module.refusals}:
        sys.exit(f"a radio refused to work: {', '.join(sorted(refusals))}")


if __name__ == "__main__":
    main()
