"""The built image, on sound and broken boards: `python3 -m unittest discover firmware/emulator`."""

import re
import unittest

from air import Faults
from dw1000 import DOCUMENTED, FS_XTALT, TX_POWER
from room import TROUBLE, Room


def text(room):
    return room.boards[0].printed.decode()


def links(printed):
    return set(re.findall(r"^RX,(\w+),(\w+),", printed, re.MULTILINE))


class Image(unittest.TestCase):
    def test_it_introduces_itself_and_uses_what_the_module_stores(self):
        room = Room(1, Faults())
        room.run_until(10.5)
        module = room.boards[0].module
        for expected in [
            f"id={room.ids[0]} reset_reason=00000000 crystal=ok",
            "# radio=DECA0130",
            f"used: power={module.otp[0x19]:08X} delay={module.delay_ticks}",
            "# alone",
        ]:
            self.assertIn(expected, text(room))
        self.assertEqual(module.refusals, set())

    def test_a_module_that_stores_nothing_gets_the_usual_values(self):
        room = Room(2, Faults())
        room.boards[0].module.otp.clear()
        room.run_until(3)
        self.assertIn("used: power=25456585 delay=16436", text(room))
        self.assertEqual(len(links(text(room))), 2)

    def test_each_fault_is_survived_and_counted(self):
        room = Room(3, Faults(0.1, 0.1, 0.1, 0.1))
        room.run_until(10.6)
        module = room.boards[0].module
        report = dict(re.findall(r"(\w+)=(\d+)", re.findall("# slot=.*", text(room))[0]))
        for name in ["sent", "late", "stuck", "received", "bad_crc", "bad_header"]:
            # The radio has gone on for up to six rounds since the report.
            self.assertGreater(int(report[name]), 0, name)
            self.assertIn(module.events[name] - int(report[name]), range(13), name)
        self.assertEqual((report["foreign"], report["radio_resets"]), ("0", "0"))
        self.assertEqual((module.refusals, len(links(text(room)))), (set(), 6))

    def test_the_radio_model_refuses_each_wrong_register(self):
        for register in [*DOCUMENTED, FS_XTALT]:
            room = Room(1, Faults())
            module = room.boards[0].module
            module.broken = register
            room.run_until(2)
            self.assertIn(f"register {register[0]:02X}:{register[1]:02X}", module.refusals)
            self.assertEqual(module.events["sent"], 0)

    def test_a_broken_board_says_what_is_wrong_and_joins_once_mended(self):
        for part, name, value, complaint in [
            ("module", "device_id", 0xFFFFFFFF, "the radio's id is FFFFFFFF"),
            ("module", "has_pll", False, "PLL did not lock"),
            ("module", "broken", TX_POWER, "did not keep register 1E:00"),
            ("module", "broken", (0x18, 0, 2), "TX_STAMP differs"),
            ("module", "broken", (0x23, 4, 2), "does not send"),
            ("board", "has_spi", False, "SPI transfer never ended"),
        ]:
            room = Room(2, Faults())
            target = room.boards[0].module if part == "module" else room.boards[0]
            sound = getattr(target, name)
            setattr(target, name, value)
            room.run_until(2.5)
            self.assertRegex(text(room), f"# error: .*{complaint}")
            setattr(target, name, sound)
            room.run_until(7)
            self.assertEqual(len(links(text(room))), 2, complaint)

    def test_the_others_carry_on_when_a_board_is_switched_off(self):
        room = Room(4, TROUBLE)
        room.run_until(3)
        room.boards.pop()
        room.run_until(3.5)
        room.boards[0].printed.clear()
        room.run_until(5)
        self.assertEqual(len(links(text(room))), 3 * 2)

    def test_the_processor_keeps_up_with_a_full_round(self):
        room = Room(13, Faults())
        board = room.boards[0]
        board.count_cycles()
        room.run_until(4)
        before = board.module.events.copy()
        room.run_until(5)
        events = board.module.events - before
        self.assertEqual((events["late"], events["stuck"], events["bad_header"]), (0, 0, 0))
        # Each board listens in its own slot once in 64 rounds.
        self.assertGreaterEqual(events["sent"], 9)
        self.assertGreaterEqual(events["received"], 115)
